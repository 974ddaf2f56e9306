//! Holders that are slow, gone, cut off or wrong about the time.

use amphora::testing::proto::VersionParts;
use amphora::{Error, Event};

use crate::*;

#[test]
fn version_two_stays_when_a_slow_holder_delivers_version_one() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        let (ada, slow) = (node(&cluster, 0), node(&cluster, 1));
        let one = craft(&ada, "/a", "one", Default::default()).await;
        let two = ada.put("/a", "two").safe().await.unwrap();
        settle(&cluster).await;
        for (_, holder) in cluster.live() {
            assert_eq!(push(&slow, &holder, &one).await.unwrap().standings[0].held, Some(two.version.into()));
        }
        all_read(&cluster, "/a", Some("two")).await;
    });
}

#[test]
fn an_object_deleted_while_a_holder_is_offline_stays_deleted() {
    simulate(seed(), async {
        let cluster = start(Layout { disk: true, ..layout("replicas = 3") }, 5).await;
        let away = *holders(&cluster, "/a").last().unwrap();
        let other = node(&cluster, (away + 1) % 5);
        other.put("/a", "doomed").at(1.0, 1.0).safe().await.unwrap();
        settle(&cluster).await;
        cluster.kill(away).await;
        settle(&cluster).await;
        other.delete("/a").safe().await.unwrap();
        cluster.restart(away).await.unwrap();
        all_read(&cluster, "/a", None).await;
        settle(&cluster).await;
        all_read(&cluster, "/a", None).await;
        assert!(other.list_area(amphora::Area::around(1.0, 1.0, 5.0)).await.unwrap().objects.is_empty());
    });
}

#[test]
fn with_a_clock_ten_minutes_ahead_and_then_corrected_the_later_write_wins() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        cluster.clock(1).set_error(600);
        // It also starts with the wrong clock, and so has no memory of the first write when it makes the second.
        for (error, value) in [(600, "ahead"), (0, "corrected")] {
            cluster.leave(1).await;
            let ada = cluster.restart(1).await.unwrap();
            cluster.clock(1).set_error(error);
            ada.put("/a", value).await.unwrap();
            settle(&cluster).await;
            all_read(&cluster, "/a", Some(value)).await;
        }
    });
}

#[test]
fn a_version_from_the_future_is_refused_and_a_safe_write_overtakes_one_just_ahead() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
        let ahead = async |seconds| {
            let version =
                Version::new(peer(&ada).session.now() + Duration::from_secs(seconds), peer(&ada).session.id().short());
            craft(&ada, "/a", "ahead", wire::Header { version: Some(version.into()), ..Default::default() }).await
        };
        assert!(push(&ada, &bob, &ahead(600).await).await.unwrap_err().to_string().contains("from the future"));
        let record = ahead(4).await;
        for (_, holder) in cluster.live() {
            push(&ada, &holder, &record).await.unwrap();
        }
        assert!(bob.put("/a", "later").safe().await.unwrap().version > record.version());
        assert_eq!(read(&ada, "/a", ReadMode::Safe).await.unwrap(), "later");
    });
}

#[test]
fn a_write_that_reached_one_holder_before_its_writer_quit_reaches_them_all() {
    simulate(seed(), async {
        let cluster = start(layout("replicas = 3"), 6).await;
        let holders = holders(&cluster, "/a");
        let writer = (1..6).find(|player| !holders.contains(player)).unwrap();
        let record = craft(
            &node(&cluster, writer),
            "/a",
            "x",
            wire::Header { position: Some(Position::new(1.0, 1.0).into()), ..Default::default() },
        )
        .await;
        push(&node(&cluster, writer), &node(&cluster, holders[0]), &record).await.unwrap();
        cluster.kill(writer).await;
        settle(&cluster).await;
        let copies =
            |count: fn(amphora::Stats) -> u64| cluster.live().iter().map(|(_, node)| count(node.stats())).sum::<u64>();
        assert_eq!((copies(|stats| stats.overlay_copies), copies(|stats| stats.group_copies)), (3, 3));
    });
}

#[test]
fn a_node_that_has_lost_all_contact_says_so_claims_nothing_and_rejoins_by_itself() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        let (ada, bob, mut events) = (node(&cluster, 0), node(&cluster, 1), node(&cluster, 0).events());
        ada.put("/a", "before").safe().await.unwrap();
        cluster.net.isolate(&cluster.id(0));
        assert!(ada.put("/b", "x").timeout(Duration::from_millis(200)).await.is_err(), "even before it has noticed");
        assert_eq!(events.next().await, Some(Event::ContactLost));
        peer(&ada).session.endpoint.lag().note(Duration::from_millis(100));
        assert!(!ada.status().connected, "a late timer is no contact");
        let refusals = tokio::join!(
            ada.put("/a", "x").safe(),
            ada.put("/a", "x"),
            ada.put("/a", "x").only(amphora::Tier::Group).safe(),
            ada.get("/a").safe(),
            ada.get("/never")
        );
        for refusal in [refusals.0.err(), refusals.1.err(), refusals.2.err(), refusals.3.err(), refusals.4.err()] {
            assert!(
                matches!(&refusal, Some(Error::Unavailable(why)) if why.contains("lost all contact")),
                "{refusal:?}"
            );
        }
        assert_eq!(read(&ada, "/a", ReadMode::Fast).await.unwrap(), "before");

        bob.put("/a", "meanwhile").safe().await.unwrap();
        cluster.net.heal();
        assert_eq!(events.next().await, Some(Event::ContactRegained));
        settle(&cluster).await;
        all_read(&cluster, "/a", Some("meanwhile")).await;
    });
}

#[test]
fn objects_survive_the_replacement_of_every_player() {
    simulate(seed(), async {
        let cluster = start(layout("replicas = 3"), 4).await;
        for object in 0..300 {
            node(&cluster, object % 4)
                .put(format!("/{object}"), format!("{object}"))
                .at(object as f64, 0.0)
                .await
                .unwrap();
        }
        for player in 0..4 {
            cluster.join(Position::new(500.0, 500.0)).await.unwrap();
            if player == 1 { cluster.kill(player).await } else { cluster.leave(player).await }
        }
        settle(&cluster).await;
        for object in 0..300 {
            assert_eq!(
                read(&node(&cluster, 4 + object % 4), &format!("/{object}"), MODES[object % 3]).await.unwrap(),
                format!("{object}")
            );
        }
    });
}

#[test]
fn the_only_holder_hands_its_copies_over_when_it_leaves() {
    simulate(seed(), async {
        let cluster = start(layout("replicas = 1"), 3).await;
        node(&cluster, 0).put("/a", "x").safe().await.unwrap();
        cluster.leave(holders(&cluster, "/a")[0]).await;
        settle(&cluster).await;
        assert!(cluster.overlay().await.unwrap().contains_key(&name("/a")));
    });
}

#[test]
fn a_node_whose_machine_slept_vouches_for_nothing_until_it_has_caught_up() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        let sleeper = node(&cluster, 2);
        cluster.net.isolate(&cluster.id(2));
        // In a suspend, only the wall clock moves.
        cluster.clock(2).set_error(600);
        until("it knows that it is behind", async || !peer(&sleeper).placement.standing.is_caught_up()).await;
        assert!(sleeper.status().connected, "it was the sleep that told it, not the silence");
        cluster.net.heal();
        settle(&cluster).await;
    });
}
