//! Writes, reads and joins in a healthy world.

use amphora::testing::net::Lane;
use amphora::{Error, LocalWorld, Source, Tier};

use crate::*;

/// Cuts one reader off from more and more holders. Its safe writes need just a majority of them.
async fn check_quorum(players: usize, need: usize) {
    let cluster = start(layout(""), players).await;
    let holders = holders(&cluster, "/q");
    let writer = node(&cluster, holders[0]);
    assert!(writer.put("/q", "all").safe().await.unwrap().durable);
    all_read(&cluster, "/q", Some("all")).await;

    // Those that are cut off are not yet given up for dead, so nobody stands in for them.
    let write = async |patience| writer.put("/q", "some").only(Tier::Overlay).safe().timeout(patience).await;
    holders[need..].iter().for_each(|holder| cluster.net.isolate(&cluster.id(*holder)));
    write(PATIENCE).await.unwrap();
    if need > 1 {
        (0..players)
            .filter(|player| !holders[..need - 1].contains(player))
            .for_each(|player| cluster.net.isolate(&cluster.id(player)));
        let error = write(Duration::from_millis(300)).await.unwrap_err();
        assert!(
            error.may_have_changed()
                && error.to_string().contains(&format!("needed {need} holders in the overlay, got {}", need - 1)),
            "{error}"
        );
        assert!(matches!(
            writer.get("/q").safe().timeout(Duration::from_millis(300)).await,
            Err(Error::Unavailable(_))
        ));
    }
}

#[tokio::test]
async fn a_world_of_one_needs_one() {
    check_quorum(1, 1).await;
}

#[tokio::test]
async fn a_world_of_two_needs_both() {
    check_quorum(2, 2).await;
}

#[tokio::test]
async fn a_world_of_seven_needs_four_of_six() {
    check_quorum(7, 4).await;
}

#[tokio::test]
async fn an_object_is_written_replaced_and_deleted_in_both_tiers() {
    let cluster = start(Layout { keeper: true, ..layout("replicas = 3") }, 6).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    all_read(&cluster, "/chest", None).await;
    let first = ada.put("/chest", "gold").at(1.0, 2.0).metadata("m").safe().await.unwrap();
    assert!(first.durable && first.kept);
    let chest = bob.get("/chest").safe().await.unwrap().unwrap();
    assert_eq!(
        (chest.version(), chest.info().position(), chest.info().writer(), chest.info().metadata()),
        (first.version, Some(Position::new(1.0, 2.0)), "p0", &b"m"[..])
    );
    for (tier, source) in [(Tier::Group, Source::Group), (Tier::Overlay, Source::Overlay)] {
        assert_eq!(bob.get("/chest").only(tier).await.unwrap().unwrap().source(), source);
    }

    let second = bob.put("/chest", "").await.unwrap();
    assert!(second.version > first.version && !second.durable);
    assert_eq!(bob.get("/chest").await.unwrap().unwrap().info().position(), None, "a write states the whole object");
    settle(&cluster).await;
    all_read(&cluster, "/chest", Some("")).await;
    ada.delete("/chest").safe().await.unwrap();
    settle(&cluster).await;
    all_read(&cluster, "/chest", None).await;
}

#[tokio::test]
async fn a_node_that_holds_an_object_in_both_tiers_is_sent_it_once() {
    let cluster = start(layout(""), 2).await;
    let (ada, before) = (node(&cluster, 0), cluster.net.traffic(&cluster.id(1)).received);
    for turn in 0..20 {
        ada.put(format!("/{turn}"), vec![0; 16_000]).at(1.0, 1.0).safe().await.unwrap();
    }
    assert!((20 * 16_000..20 * 24_000).contains(&(cluster.net.traffic(&cluster.id(1)).received - before)));
    assert_eq!((node(&cluster, 1).stats().group_copies, node(&cluster, 1).stats().overlay_copies), (20, 20));
}

#[tokio::test]
async fn a_short_lived_object_expires_and_leaves_nothing_but_one_that_replaced_a_lasting_one_leaves_a_marker() {
    let cluster = start(layout(""), 2).await;
    let ada = node(&cluster, 0);
    ada.put("/lasting", "old").safe().await.unwrap();
    for uri in ["/spark", "/lasting"] {
        ada.put(uri, "bright").ttl(Duration::from_secs(1)).at(5.0, 5.0).safe().await.unwrap();
    }
    until("it expires", async || read(&ada, "/lasting", ReadMode::Fast).await.is_none()).await;
    all_read(&cluster, "/spark", None).await;
    until("only the marker is left", async || cluster.overlay().await.unwrap().into_keys().eq([name("/lasting")]))
        .await;
    all_read(&cluster, "/lasting", None).await;
}

#[tokio::test]
async fn bad_calls_name_their_cause_and_change_nothing() {
    let cluster = start(layout(""), 1).await;
    let ada = node(&cluster, 0);
    let refusals = [
        (ada.put("/a//b", "").await, "bad_name", "empty"),
        (ada.put("/a/v=1", "").await, "bad_name", "reserved"),
        (ada.put("/", "").await, "bad_name", "at least one"),
        (ada.put("/a", "").at(f64::NAN, 0.0).await, "bad_request", "outside the world"),
        (ada.put("/a", "").ttl(Duration::ZERO).await, "bad_request", "TTL"),
        (ada.put("/a", "").metadata(vec![0; 257]).await, "too_large", "256"),
        (ada.put("/a/b", "").if_absent().await, "not_guarded", "prefix = \"/a\""),
        (ada.put("/studio/a", "").await, "forbidden", "the studio"),
    ];
    for (result, code, cause) in refusals {
        let error = result.unwrap_err();
        assert!(error.code() == code && error.to_string().contains(cause) && !error.may_have_changed(), "{error:?}");
    }
    assert!(ada.move_to(1000.5, 0.0).is_err() && ada.status().position == Some(Position::new(500.0, 500.0)));
    assert_eq!(ada.stats().stored_bytes, 0);
}

#[tokio::test]
async fn malformed_requests_are_refused_and_the_holder_carries_on() {
    use wire::request::Op;
    let cluster = start(layout(""), 2).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    let (slot, junk) = (wire::Shard::default(), Bytes::from_static(&[0xff; 9]));
    let requests = [
        (vec![wire::Shard { space: 7, ..slot }], None),
        (vec![wire::Shard { value: 1 << 20, ..slot }], None),
        (vec![slot], Some(Op::Put(wire::Put::default()))),
        (vec![], Some(Op::Evict(wire::Record::default()))),
        (
            vec![slot],
            Some(Op::Put(wire::Put {
                record: Some(wire::Record { header: junk.clone(), ..Default::default() }),
                ..Default::default()
            })),
        ),
        (vec![slot], Some(Op::Get(wire::Get { name: junk.clone(), header_only: false }))),
        (vec![], Some(Op::List(wire::List { after: junk.clone() }))),
        (
            vec![slot],
            Some(Op::Scan(wire::Scan {
                filter: Some(wire::Filter { prefix: junk, ..Default::default() }),
                ..Default::default()
            })),
        ),
    ];
    for (shards, op) in requests {
        let refusal = peer(&ada)
            .asking
            .links
            .ask(peer(&bob).session.id(), Lane::Play, wire::Request { shards, op: op.clone() })
            .await
            .unwrap_err();
        assert!(!refusal.may_have_changed(), "{op:?}: {refusal}");
    }
    ada.put("/a", "still here").safe().await.unwrap();
}

#[tokio::test]
async fn a_bad_join_names_its_cause() {
    let (world, other, folder) =
        (LocalWorld::start().await.unwrap(), LocalWorld::start().await.unwrap(), tempfile::tempdir().unwrap());
    let (data, unused) = (folder.path().join("ada"), folder.path().join("unused"));
    let ada = world.node().player("ada").data(&data).join().await.unwrap();
    let fails = async |builder: amphora::NodeBuilder, cause: &str| {
        let error = builder.join().await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    };
    fails(Node::builder("amphora1.AAAA"), "bad invite").await;
    fails(world.node().at(-1.0, 0.0), "outside the world").await;
    fails(world.node().player("a\nb"), "control character").await;
    fails(world.node().player("ada"), "belongs to another key").await;
    fails(world.node().data(&data), "in use by another node").await;
    fails(world.node().data(world.path()), "is a directory's").await;
    fails(world.node().data(&unused).listen(&ada.status().addresses[0]), "in use").await;
    assert!(!unused.exists());

    let mut astray: amphora::testing::proto::Invite = world.invite().parse().unwrap();
    astray.addresses = other.invite().parse::<amphora::testing::proto::Invite>().unwrap().addresses;
    fails(Node::builder(astray.to_string()), "belongs to another world").await;
    ada.leave().await;
    fails(other.node().data(&data), "belongs to another world").await;
    for failure in [ada.get("/a").await.err(), ada.map().await.err(), ada.move_to(1.0, 1.0).err()] {
        assert!(matches!(failure, Some(Error::Unavailable(_))));
    }
}

#[tokio::test]
async fn a_named_player_is_the_same_node_at_its_second_launch_and_a_guest_is_not() {
    let world = LocalWorld::start().await.unwrap();
    for (builder, same) in [(world.node().player("åda/1"), true), (world.node(), false)] {
        let first = builder.clone().join().await.unwrap();
        first.leave().await;
        let second = builder.listen(&first.status().addresses[0]).join().await.unwrap();
        assert_eq!(first.status().node == second.status().node, same);
        second.leave().await;
    }
}

#[tokio::test]
async fn the_conditioner_delays_and_one_way_cuts_only_one_way() {
    let cluster = start(layout(""), 2).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    cluster.net.set_delay(Duration::from_millis(40), Duration::from_millis(10));
    let began = std::time::Instant::now();
    ada.put("/a", "1").await.unwrap();
    assert!(began.elapsed() >= Duration::from_millis(80));

    cluster.net.cut(&cluster.id(1), &cluster.id(0));
    assert!(ada.put("/b", "2").timeout(Duration::from_millis(300)).await.unwrap_err().may_have_changed());
    until("it arrives, though no reply can", async || bob.stats().overlay_copies == 2).await;
}
