//! Playing without the world.

use amphora::{Error, Event, Operator, Source};

use crate::*;

pub(crate) const SAVE: &str = "/players/p0/save/game";

/// A world whose first player allows offline play, and may have further devices.
pub(crate) async fn world() -> (Cluster, Node) {
    let cluster = Cluster::start(Layout { keeper: true, disk: true, ..layout("") }).await.unwrap();
    let ticket = Operator::ticket(&cluster.token(), "p0", Duration::from_secs(24 * 3600)).unwrap();
    cluster.join_with(|builder| builder.ticket(ticket).allow_offline(true)).await.unwrap();
    settle(&cluster).await;
    let ada = node(&cluster, 0);
    (cluster, ada)
}

pub(crate) async fn restart(cluster: &Cluster) -> Node {
    cluster.kill(0).await;
    cluster.restart(0).await.unwrap()
}

pub(crate) async fn load(node: &Node, uri: &str) -> (Bytes, Source) {
    let object = node.get(uri).safe().offline(true).await.unwrap().unwrap();
    (object.value(), object.source())
}

pub(crate) async fn drained(node: &Node) {
    until("the queue is empty", async || node.status().queued == 0).await;
}

#[tokio::test]
async fn a_player_loads_and_saves_without_the_world_and_through_a_kill() {
    let ((cluster, ada), large) = (world().await, noise(300_000));
    let mut version = ada.put(SAVE, large.clone()).await.unwrap().version;
    ada.put("/players/p0/hat", "red").safe().await.unwrap();
    cluster.kill_member(0).await;
    let ada = restart(&cluster).await;
    assert!(!ada.status().connected && load(&ada, SAVE).await == (large, Source::Offline));
    is_refused(ada.get(SAVE).await, "unavailable", "yet to reach");
    is_refused(ada.get("/players/p0/save/unseen").offline(true).await, "unavailable", "yet to reach");
    is_refused(ada.put("/studio/prices", "0").offline(true).await, "forbidden", "studio");
    for level in 1..=3 {
        let written = ada.put(SAVE, format!("level {level}")).if_version(version).offline(true).await.unwrap();
        assert!(written.queued == Some(level) && !written.durable);
        version = written.version;
    }
    ada.delete("/players/p0/hat").offline(true).await.unwrap();
    ada.transaction().create("/guarded/a", "1").create("/guarded/b", "2").offline(true).commit().await.unwrap();

    let ada = restart(&cluster).await;
    assert_eq!((ada.status().queued, load(&ada, SAVE).await.0), (5, "level 3".into()));
    assert!(ada.get("/players/p0/hat").offline(true).await.unwrap().is_none());
    cluster.restart_member(0).await.unwrap();
    drained(&ada).await;
    assert_eq!(load(&ada, SAVE).await, ("level 3".into(), Source::Directory));
    assert_eq!(ada.history(SAVE).await.unwrap().len(), 4);
    assert_eq!(read(&ada, "/players/p0/hat", ReadMode::Safe).await, None);
    assert_eq!(read(&ada, "/guarded/b", ReadMode::Safe).await.unwrap(), "2");
    assert_eq!(ada.put(SAVE, "level 4").if_version(version).offline(true).await.unwrap().queued, None);
}

#[tokio::test]
async fn a_conflict_overwrites_nothing_and_waits_for_the_game() {
    let (cluster, ada) = world().await;
    let seen = ada.put(SAVE, "level 1").await.unwrap().version;
    cluster.net.isolate(&cluster.id(0));
    let first = ada.put(SAVE, "on the train").if_version(seen).offline(true).await.unwrap();
    ada.put(SAVE, "still on it").if_version(first.version).offline(true).await.unwrap();
    let spare = ada.put("/players/p0/save/spare", "mine").if_absent().offline(true).await.unwrap().queued.unwrap();
    ada.put("/players/p0/hat", "red").offline(true).await.unwrap();
    cluster.kill(0).await;
    let ticket = Operator::ticket(&cluster.token(), "p0", PATIENCE).unwrap();
    let phone = cluster.builder().ticket(ticket).join().await.unwrap();
    let met = phone.put(SAVE, "on the phone").await.unwrap().version;
    phone.put("/players/p0/save/spare", "the phone's").await.unwrap();

    let ada = cluster.restart(0).await.unwrap();
    until("the rest is made", async || (ada.status().queued, ada.status().stuck) == (3, 2)).await;
    let ada = restart(&cluster).await;
    let mut events = ada.events();
    while tokio::time::timeout(PATIENCE, events.next()).await.unwrap() != Some(Event::QueueStuck) {}
    let queue = ada.queue().await.unwrap();
    assert!(matches!(queue[0].error, Some(Error::Conflict { current, .. }) if current == Some(met)));
    assert!(queue[0].writes[0].if_version == Some(seen) && queue[1].error.is_none());
    assert_eq!(read(&phone, SAVE, ReadMode::Safe).await.unwrap(), "on the phone");

    ada.discard(spare).await.unwrap();
    is_refused(ada.retry(spare).await, "bad_request", "no write");
    ada.retry(queue[0].id).await.unwrap();
    drained(&ada).await;
    assert_eq!(read(&phone, SAVE, ReadMode::Safe).await.unwrap(), "still on it");
    assert_eq!(load(&ada, "/players/p0/save/spare").await.0, "the phone's");
    // With the world there, a conflict is the call's own error.
    is_refused(ada.put(SAVE, "stale").if_version(seen).offline(true).await, "conflict", "save");
    assert_eq!(ada.status().queued, 0);
}

#[tokio::test]
async fn a_write_whose_answer_was_lost_applies_once_however_long_its_node_is_away() {
    for away in [Duration::ZERO, Duration::from_secs(7200)] {
        let (cluster, ada) = world().await;
        let (support, seen) = (cluster.operator().await.unwrap(), ada.put(SAVE, "level 1").await.unwrap().version);
        cluster.net.cut(&cluster.member_ids(0)[0], &cluster.id(0));
        assert!(ada.put(SAVE, "level 2").if_version(seen).offline(true).await.unwrap().queued.is_some());
        until("it applies", async || support.node().history(SAVE).await.unwrap().len() == 2).await;
        cluster.kill(0).await;
        cluster.net.heal_cuts();
        cluster.skip(away);
        let ada = cluster.restart(0).await.unwrap();
        drained(&ada).await;
        assert_eq!(ada.history(SAVE).await.unwrap().len(), 2);
    }
}

#[tokio::test]
async fn an_item_whose_creation_was_never_answered_is_not_made_again_once_it_is_used_up() {
    let ((cluster, ada), potion) = (world().await, "/guarded/potion");
    let support = cluster.operator().await.unwrap();
    cluster.net.cut(&cluster.member_ids(0)[0], &cluster.id(0));
    ada.put(potion, "full").if_absent().offline(true).await.unwrap();
    until("it applies", async || read(support.node(), potion, ReadMode::Safe).await.is_some()).await;
    cluster.kill(0).await;
    cluster.net.heal_cuts();
    support.node().delete(potion).await.unwrap();
    cluster.skip(Duration::from_secs(7200));
    let ada = cluster.restart(0).await.unwrap();
    until("it is a conflict", async || ada.status().stuck == 1).await;
    assert_eq!(read(&ada, potion, ReadMode::Safe).await, None);
}

#[tokio::test]
async fn a_player_whose_ticket_is_late_saves_offline_and_joins_with_a_fresh_one() {
    let cluster =
        Cluster::start(Layout { keeper: true, disk: true, ..layout("reauthenticate_after = 3600") }).await.unwrap();
    let key = cluster.token().parse::<OperatorToken>().unwrap().key;
    let ticket = |node: &Node| {
        let (now, player) = (peer(node).session.now(), "p0".into());
        amphora_directory::Ticket { player, role: wire::Role::Player, issued: Some(now) }
            .mint(&key, now + PATIENCE)
            .unwrap()
    };
    settle(&cluster).await;
    let first = ticket(&cluster.keepers()[0]);
    cluster.join_with(|builder| builder.ticket(first).allow_offline(true)).await.unwrap();
    node(&cluster, 0).put(SAVE, "level 1").await.unwrap();
    cluster.kill(0).await;
    cluster.skip(Duration::from_secs(7200));
    let ada = cluster.restart(0).await.unwrap();
    assert!(ada.status().needs_ticket && load(&ada, SAVE).await.0 == "level 1");
    assert!(ada.put(SAVE, "level 2").offline(true).await.unwrap().queued.is_some());
    ada.reauthenticate(ticket(&ada)).await.unwrap();
    drained(&ada).await;
    assert_eq!(read(&ada, SAVE, ReadMode::Safe).await.unwrap(), "level 2");
}

#[tokio::test]
async fn a_full_queue_a_damaged_journal_and_a_node_that_has_none_say_so() {
    let (cluster, _) = world().await;
    is_refused(cluster.builder().allow_offline(true).join().await, "bad_request", "data folder");
    let guest = cluster.builder().join().await.unwrap();
    is_refused(guest.put("/a", "").offline(true).await, "bad_request", "allow_offline");
    cluster.kill_member(0).await;
    let (ada, largest) = (restart(&cluster).await, Bytes::from(vec![0; 64 << 20]));
    is_refused(ada.put(SAVE, vec![0; largest.len() + 1]).offline(true).await, "too_large", "64 MiB");
    for _ in 0..3 {
        ada.put(SAVE, largest.clone()).offline(true).await.unwrap();
    }
    is_refused(ada.put(SAVE, largest).offline(true).await, "store_full", "the queue is past its limit");
    assert_eq!(ada.status().queued, 3);
    cluster.kill(0).await;
    is_refused(
        cluster
            .builder()
            .data(cluster.folder(0))
            .key(*blake3::hash(format!("{} 0", seed()).as_bytes()).as_bytes())
            .join()
            .await,
        "unavailable",
        "has 3 queued writes",
    );
    std::fs::write(cluster.folder(0).join("offline.sqlite"), "").unwrap();
    is_refused(cluster.restart(0).await, "unavailable", "offline.sqlite is empty");
}
