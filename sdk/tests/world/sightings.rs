//! What a node's folder knows of its player's objects, and how its offline writes are tied to that.

use amphora::{Error, Operator};

use crate::offline::{SAVE, drained, load, restart, world};
use crate::*;

async fn without_the_world(cluster: &Cluster) -> Node {
    cluster.kill_member(0).await;
    restart(cluster).await
}

#[tokio::test]
async fn a_queued_write_with_no_condition_does_not_replace_what_another_device_has_saved() {
    let ((cluster, ada), unseen) = (world().await, "/players/p0/save/second");
    ada.put(SAVE, "level 1").await.unwrap();
    cluster.net.isolate(&cluster.id(0));
    for uri in [SAVE, SAVE, unseen] {
        ada.put(uri, "the laptop's").offline(true).await.unwrap();
    }
    cluster.kill(0).await;
    let phone =
        cluster.builder().ticket(Operator::ticket(&cluster.token(), "p0", PATIENCE).unwrap()).join().await.unwrap();
    for uri in [SAVE, unseen] {
        phone.put(uri, "the phone's").await.unwrap();
    }
    let ada = cluster.restart(0).await.unwrap();
    until("both are conflicts", async || ada.status().stuck == 2).await;
    for uri in [SAVE, unseen] {
        assert_eq!(read(&phone, uri, ReadMode::Safe).await.unwrap(), "the phone's");
    }
}

#[tokio::test]
async fn a_write_that_the_node_knows_to_conflict_is_refused_at_once() {
    let (cluster, ada) = world().await;
    let old = ada.put(SAVE, "level 1").await.unwrap().version;
    let new = ada.put(SAVE, "level 40").await.unwrap().version;
    let ada = without_the_world(&cluster).await;
    for write in [ada.put(SAVE, "a new game").if_absent(), ada.put(SAVE, "stale").if_version(old)] {
        assert!(matches!(write.offline(true).await, Err(Error::Conflict { current, .. }) if current == Some(new)));
    }
    assert_eq!((ada.status().queued, load(&ada, SAVE).await.0), (0, "level 40".into()));
}

#[tokio::test]
async fn the_folder_has_what_the_player_last_wrote_traded_or_restored() {
    let (cluster, ada) = world().await;
    let bob = node(&cluster, cluster.join(Position::new(500.0, 500.0)).await.unwrap());
    let [sword, shield, bow] = ["/guarded/sword", "/guarded/shield", "/guarded/bow"];
    for (owner, uri) in [(&ada, sword), (&ada, shield), (&bob, bow)] {
        owner.put(uri, "new").owner(owner.status().player).await.unwrap();
    }
    ada.put(sword, "blunt").await.unwrap();
    let swap = bob.transaction().put(shield, "bob's").owner("p1").put(bow, "ada's").owner("p0");
    ada.accept(swap.offer("p0", PATIENCE).await.unwrap()).await.unwrap();
    let good = ada.put(SAVE, "good").await.unwrap().version;
    ada.put(SAVE, "bad").await.unwrap();
    ada.restore(SAVE, good).await.unwrap();
    cluster.kill(1).await;

    let ada = without_the_world(&cluster).await;
    for (uri, value) in [(sword, "blunt"), (bow, "ada's"), (SAVE, "good")] {
        assert_eq!(load(&ada, uri).await.0, value);
    }
    let traded = ada.get(shield).safe().offline(true).await.map(|found| found.unwrap().value());
    assert!(traded.is_err() || traded == Ok("bob's".into()), "{traded:?}");
}

#[tokio::test]
async fn a_lifetime_runs_from_the_call() {
    let ((cluster, _), hour) = (world().await, Duration::from_secs(3600));
    let ada = without_the_world(&cluster).await;
    let called = ada.now();
    ada.put("/players/p0/haste", "on").ttl(hour).offline(true).await.unwrap();
    ada.put("/players/p0/luck", "on").ttl(3 * hour).offline(true).await.unwrap();
    cluster.kill(0).await;
    cluster.skip(2 * hour);
    cluster.restart_member(0).await.unwrap();
    let ada = cluster.restart(0).await.unwrap();
    drained(&ada).await;
    assert_eq!(read(&ada, "/players/p0/haste", ReadMode::Safe).await, None);
    let ends = ada.get("/players/p0/luck").safe().await.unwrap().unwrap().info().expires().unwrap();
    assert_eq!((ends + hour / 2).duration_since(called).unwrap().as_secs() / hour.as_secs(), 3);
}

#[tokio::test]
async fn an_offline_list_gives_the_save_slots_as_the_queue_leaves_them() {
    let ((cluster, ada), slot) = (world().await, |number| format!("/players/p0/save/{number}"));
    for number in [1, 2] {
        ada.put(slot(number), "x").await.unwrap();
    }
    let ada = without_the_world(&cluster).await;
    ada.delete(slot(1)).offline(true).await.unwrap();
    ada.put(slot(3), "x").offline(true).await.unwrap();
    is_refused(ada.list("/players/p0/save").await, "unavailable", "yet to reach");
    let page = ada.list("/players/p0/save").offline(true).await.unwrap();
    assert!(page.offline && page.objects.iter().map(|info| info.name().to_string()).eq([2, 3].map(slot)));
}
