//! Admission, rules, secrets, limits and liars.

use amphora::hooks::{self, Lie};
use amphora::testing::net::{Lane, within};
use amphora::testing::proto::wire::directory_client::DirectoryClient;
use amphora::testing::proto::wire::raft_client::RaftClient;
use amphora::testing::proto::{Certificate, Role, VersionParts, WorldTime};
use amphora::{Error, Operator};

use crate::*;

const HOUR: Duration = Duration::from_secs(3600);

async fn refused_by_all(cluster: &Cluster, sender: &Node, record: &Record) {
    for (_, holder) in cluster.live() {
        assert!(matches!(push(sender, &holder, record).await, Err(Error::Forbidden(_))), "{holder:?} took {record:?}");
    }
}

#[tokio::test]
async fn every_holder_refuses_a_write_outside_the_rules_and_a_record_from_another_world() {
    let (cluster, other) =
        tokio::join!(start(layout("[[rule]]\nprefix = '/diary/{player}'\nread = 'player'"), 3), start(layout(""), 1));
    let cheat = node(&cluster, 0);
    for uri in ["/players/p1/gold", "/studio/prices", "/guarded/sword", "/diary/p0/unencrypted", "/a/v=1/seg=0"] {
        refused_by_all(&cluster, &cheat, &craft(&cheat, uri, "mine", Default::default()).await).await;
    }
    // The same key and the same player, in another world.
    refused_by_all(&cluster, &cheat, &craft(&node(&other, 0), "/a", "replayed", Default::default()).await).await;
    assert!(cluster.overlay().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_ticket_admits_its_player_in_its_role_and_nothing_else_does() {
    let (cluster, other) =
        (Cluster::start(layout("admission = 'ticket'")).await.unwrap(), Cluster::start(layout("")).await.unwrap());
    let ticket = |cluster: &Cluster, studio| {
        let mint = if studio { Operator::studio_ticket } else { Operator::ticket };
        mint(&cluster.token(), "ada", HOUR).unwrap()
    };
    let (good, unsigned) = (
        ticket(&cluster, false),
        format!("eyJhbGciOiJub25lIn0.{}.", ticket(&cluster, true).split('.').nth(1).unwrap()),
    );
    let refusals = [
        (cluster.builder().player("ada"), "only players with a ticket"),
        (cluster.builder().ticket(ticket(&other, false)), "not signed with this world's"),
        (cluster.builder().ticket(unsigned), "bad ticket"),
        (cluster.builder().ticket(&good).player("bob"), "is for player \"ada\""),
    ];
    for (builder, cause) in refusals {
        assert!(matches!(builder.join().await, Err(Error::Unauthenticated(why)) if why.contains(cause)), "{cause}");
    }
    let (ada, studio) = (
        cluster.builder().ticket(&good).join().await.unwrap(),
        cluster.builder().ticket(ticket(&cluster, true)).join().await.unwrap(),
    );
    assert!(ada.put("/studio/a", "").await.is_err() && ada.set_replicas(3).await.is_err());
    studio.put("/studio/a", "").safe().await.unwrap();

    let before = peer(&ada).session.certificate();
    peer(&ada).session.renew().await.unwrap();
    assert!(peer(&ada).session.certificate().until > before.until);
    ada.put("/players/ada/a", "under the new certificate").safe().await.unwrap();

    tokio::join!(ada.leave(), studio.leave());
    cluster.kill_member(0).await;
    cluster.member_clock(0).set_error(2 * 3600);
    cluster.restart_member(0).await.unwrap();
    assert!(cluster.builder().ticket(good).join().await.unwrap_err().to_string().contains("expired"));
}

#[tokio::test]
async fn a_plain_peer_cannot_act_as_super_peer_operator_or_member_of_raft() {
    use wire::admin_request::Action;
    let cluster = start(layout(""), 2).await;
    let session = &peer(&node(&cluster, 1)).session.clone();
    let channel = session.endpoint.channel(session.world().members[0].id, Lane::Play).await.unwrap();
    let (mut directory, own) =
        (DirectoryClient::new(channel.clone()), wire::Contact::from(&session.endpoint.contact(session.id())));
    let reshape =
        |change| session.reshape(wire::ReshapeRequest { group: 1, epoch: 1, change: Some(change), candidacy: None });
    let refusals = [
        reshape(wire::reshape_request::Change::Dissolve(wire::Empty {})).await,
        reshape(wire::reshape_request::Change::HandOver(own.clone())).await,
        within(PATIENCE, directory.administer(wire::AdminRequest { action: Some(Action::AddMember(own)) }))
            .await
            .map(drop),
        within(PATIENCE, directory.administer(wire::AdminRequest { action: Some(Action::Ban("p0".into())) }))
            .await
            .map(drop),
        within(PATIENCE, directory.export(wire::Empty {})).await.map(drop),
        within(PATIENCE, RaftClient::new(channel).deliver(wire::RaftMessage::default())).await.map(drop),
    ];
    assert!(refusals.iter().all(|refusal| matches!(refusal, Err(Error::Forbidden(_)))), "{refusals:?}");
    let keeper = wire::EnrolRequest { role: Role::Keeper.into(), ..Default::default() };
    assert!(matches!(within(PATIENCE, directory.enrol(keeper)).await, Err(Error::Unauthenticated(_))));
    reshape(wire::reshape_request::Change::Claim(0)).await.unwrap();
    assert_eq!(session.world().map.groups[0].epoch, 1, "its super-peer is alive, so the claim fails");
}

#[tokio::test]
async fn a_stranger_is_served_nothing_but_enrolment() {
    let cluster = start(layout(""), 1).await;
    let (ada, tasks) = (node(&cluster, 0), Tasks::new());
    let (session, _owner) = (&peer(&ada).session, tasks.guard());
    for foreign in [false, true] {
        let key = Keypair::generate();
        let stranger = stranger(&cluster, &key, &tasks).await;
        if foreign {
            stranger.set_certificate(
                Certificate::issue(&Keypair::generate(), key.id(), "directory", Role::Directory, WorldTime(0)).into(),
            );
        }
        let member = stranger.dial(&session.world().members[0].addresses[0]).await.unwrap().key;
        let channel = stranger.channel(member, Lane::Play).await.unwrap();
        let mut directory = DirectoryClient::new(channel.clone());
        let refusals = [
            within(PATIENCE, directory.report(wire::ReportRequest::default())).await.map(drop),
            within(PATIENCE, directory.read(wire::ReadRequest::default())).await.map(drop),
            within(PATIENCE, directory.commit(wire::CommitRequests::default())).await.map(drop),
            within(
                PATIENCE,
                directory.administer(wire::AdminRequest {
                    action: Some(wire::admin_request::Action::AddMember(Default::default())),
                }),
            )
            .await
            .map(drop),
            within(PATIENCE, RaftClient::new(channel).deliver(wire::RaftMessage::default())).await.map(drop),
        ];
        assert!(refusals.iter().all(|refusal| matches!(refusal, Err(Error::Unauthenticated(_)))), "{refusals:?}");

        stranger.learn(&session.endpoint.contact(session.id()));
        let probe = async {
            within(
                PATIENCE,
                wire::super_peer_client::SuperPeerClient::new(stranger.channel(session.id(), Lane::Play).await?)
                    .probe(wire::Empty {}),
            )
            .await
        };
        assert!(probe.await.is_err() && !session.endpoint.is_connected(key.id()));
    }
}

#[tokio::test]
async fn a_banned_player_is_dropped_and_kept_out_and_a_released_name_goes_to_a_new_key() {
    let cluster = start(layout(""), 3).await;
    let (cheat, operator) = (node(&cluster, 2), cluster.operator().await.unwrap());
    cheat.put("/before", "stays").safe().await.unwrap();
    cheat.put("/players/p2/save/game", "level 9").await.unwrap();
    operator.ban("p2").await.unwrap();
    until("its group drops it", async || node(&cluster, 0).status().members == 2).await;
    assert!(cheat.put("/after", "x").timeout(Duration::from_millis(500)).await.is_err());
    let version = Version::new(peer(&cheat).session.now() + Duration::from_secs(2), peer(&cheat).session.id().short());
    let smuggled =
        craft(&cheat, "/after", "x", wire::Header { version: Some(version.into()), ..Default::default() }).await;
    let banned = |error: Option<Error>| matches!(error, Some(Error::Forbidden(why)) if why.contains("banned"));
    until("it is told why", async || banned(cheat.put("/after", "x").timeout(Duration::from_millis(500)).await.err()))
        .await;
    assert!(banned(cheat.get("/before").safe().await.err()));
    cluster.kill(2).await;
    refused_by_all(&cluster, &node(&cluster, 0), &smuggled).await;
    all_read(&cluster, "/before", Some("stays")).await;
    assert!(matches!(cluster.restart(2).await, Err(Error::Forbidden(why)) if why.contains("banned")));

    let heir = Node::builder(operator.release("p2").await.unwrap()).player("p2").join().await.unwrap();
    assert_eq!(read(&heir, "/players/p2/save/game", ReadMode::Safe).await.unwrap(), "level 9");
    heir.put("/players/p2/hat", "x").safe().await.unwrap();
}

#[tokio::test]
async fn rules_change_while_the_world_lives_but_not_under_existing_objects() {
    let cluster = start(layout(""), 2).await;
    let (ada, operator) = (node(&cluster, 0), cluster.operator().await.unwrap());
    ada.put("/shop/price", "1").safe().await.unwrap();
    ada.put("/guarded/a", "1").await.unwrap();
    let apply = async |rules: &str| operator.loosen_rules(&rules.parse().unwrap()).await;
    for (rules, object) in [
        ("[[rule]]\nprefix='/shop'\nguarded=true", "/shop/price"),
        ("[[rule]]\nprefix='/shop'\ntogether=true", "/shop/price"),
        ("[[rule]]\nprefix='/guarded'\nguarded=false", "/guarded/a"),
    ] {
        assert!(apply(rules).await.unwrap_err().to_string().contains(object));
    }
    apply("[[rule]]\nprefix='/shop'\nwrite='studio'\n[[rule]]\nprefix='/bank'\nguarded=true").await.unwrap();
    until("the new rule reaches the player", async || ada.put("/bank/a", "1").if_absent().await.is_ok()).await;
    assert!(matches!(ada.put("/shop/price", "0").await, Err(Error::Forbidden(_))));
    all_read(&cluster, "/shop/price", Some("1")).await;
}

#[tokio::test]
async fn a_private_value_is_unreadable_to_its_holders_and_readable_to_its_player_and_the_studio() {
    let cluster = start(layout(""), 2).await;
    let (ada, bob, uri) = (node(&cluster, 0), node(&cluster, 1), "/players/p0/save/secret");
    ada.put(uri, "the treasure is under the oak").await.unwrap();
    settle(&cluster).await;
    assert!(matches!(bob.get(uri).await, Err(Error::Forbidden(_))));
    let query = amphora::testing::Query {
        name: name(uri),
        mode: ReadMode::Safe,
        tiers: Default::default(),
        header_only: false,
        deadline: tokio::time::Instant::now() + PATIENCE,
    };
    let held = peer(&bob).calls.reads.read(&query).await.unwrap().unwrap().record;
    assert!(held.content().unwrap().windows(8).all(|window| window != b"treasure"));
    for reader in [&ada, cluster.operator().await.unwrap().node()] {
        assert_eq!(read(reader, uri, ReadMode::Fast).await.unwrap(), "the treasure is under the oak");
    }
}

#[tokio::test]
async fn one_player_can_neither_flood_nor_fill_the_others() {
    let cluster = start(layout("write_rate = 5\nstored_bytes = 60000"), 3).await;
    let (hog, holder, ada) = (node(&cluster, 0), node(&cluster, 1), node(&cluster, 2));
    let burst = futures::future::join_all((0..100).map(|_| hog.put("/a", "").into_future())).await;
    assert!(burst[0].is_ok() && matches!(&burst[99], Err(Error::RateLimited(why)) if why.contains("write_rate of 5")));
    let record = craft(&hog, "/a", "", Default::default()).await;
    let flood = futures::future::join_all((0..100).map(|_| push(&hog, &holder, &record))).await;
    assert!(matches!(flood[99], Err(Error::RateLimited(_))), "the holder has its own limit");

    assert!(
        matches!(holder.put("/big", vec![0; 100_000]).await, Err(Error::StoreFull(why)) if why.contains("stored_bytes of 60000"))
    );
    let hoard = (0..4)
        .fold(holder.transaction(), |transaction, index| transaction.put(format!("/guarded/{index}"), vec![0; 16_000]));
    assert!(matches!(hoard.commit().await, Err(Error::StoreFull(_))));
    ada.put("/b", vec![0; 16_000]).safe().await.unwrap();
}

#[tokio::test]
async fn forgeries_are_passed_over_counted_and_never_spread_by_repair() {
    let cluster = start(layout(""), 4).await;
    node(&cluster, 0).put("/a", "true").at(1.0, 1.0).safe().await.unwrap();
    settle(&cluster).await;
    for (liar, lie) in [(1, Lie::Forge), (2, Lie::Collude), (3, Lie::Withhold)] {
        hooks::set_lie(&node(&cluster, liar), Some(lie));
    }
    let newcomer = node(&cluster, cluster.join(Position::new(1.0, 1.0)).await.unwrap());
    settle(&cluster).await;
    // A read that has its answer no longer looks at the liars', so one round may not meet both.
    until("it has met two liars", async || {
        all_read(&cluster, "/a", Some("true")).await;
        newcomer.stats().forged.len() >= 2
    })
    .await;
    let forged = newcomer.stats().forged;
    assert!(forged.keys().eq(["p1", "p2"]), "{forged:?}");
    until("the operator can see whom to ban", async || {
        newcomer.map().await.unwrap().groups[0].players.iter().any(|player| player.accuses.contains(&"p1".into()))
    })
    .await;

    for honest in [0, 3, 4] {
        hooks::set_lie(&node(&cluster, honest), Some(Lie::Forge));
    }
    assert!(
        cluster.operator().await.unwrap().node().get("/a").await.unwrap_err().to_string().contains("forged"),
        "with only forgeries, a read fails"
    );
}
