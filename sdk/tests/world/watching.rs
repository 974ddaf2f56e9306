//! Watches.

use amphora::Area;

use crate::*;

#[tokio::test]
async fn watches_on_a_name_and_a_prefix_cover_plain_and_guarded_objects_deletion_and_expiry() {
    let cluster = start(layout("replicas = 3"), 5).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    for prefix in ["/plain", "/guarded", "/players/p0"] {
        let (a, b) = (&format!("{prefix}/a")[..], &format!("{prefix}/a/b")[..]);
        ada.put(a, "1").safe().await.unwrap();
        let (mut one, mut all) = (Mirror::of(bob.watch(a)).await, Mirror::of(bob.watch_prefix(prefix)).await);
        one.comes_to(&[(a, "1")]).await;
        all.comes_to(&[(a, "1")]).await;
        ada.put(b, "2").ttl(Duration::from_secs(1)).await.unwrap();
        ada.put(a, "3").await.unwrap();
        one.comes_to(&[(a, "3")]).await;
        all.comes_to(&[(a, "3"), (b, "2")]).await;
        ada.delete(a).await.unwrap();
        one.comes_to(&[]).await;
        all.comes_to(&[]).await;
        assert_eq!((one.changes, all.changes), (4, 6), "each change is told once");
    }
}

async fn check_an_area_watch_follows_its_player(world: &str) {
    let places = [100.0, 100.0, 900.0, 900.0, 900.0].map(|x| Position::new(x, 500.0));
    let cluster = start_at(layout(world), places.into()).await;
    let (ada, bob) = (node(&cluster, 1), node(&cluster, 4));
    let place = async |uri, x| bob.put(uri, "x").at(x, 500.0).safe().await.unwrap();
    tokio::join!(place("/near", 120.0), place("/edge", 155.0), place("/far", 880.0));
    let mut nearby = Mirror::of(ada.watch_area(Area::around_me(50.0))).await;
    nearby.comes_to(&[("/near", "x")]).await;
    ada.move_to(105.0, 500.0).unwrap();
    nearby.comes_to(&[("/near", "x"), ("/edge", "x")]).await;
    place("/near", 910.0).await;
    nearby.comes_to(&[("/edge", "x")]).await;
    ada.move_to(900.0, 500.0).unwrap();
    nearby.comes_to(&[("/near", "x"), ("/far", "x")]).await;

    cluster.kill(2).await;
    bob.put("/guarded/loot", "y").at(900.0, 510.0).await.unwrap();
    bob.delete("/far").await.unwrap();
    nearby.comes_to(&[("/near", "x"), ("/guarded/loot", "y")]).await;
    assert_eq!(nearby.resets, 0);
}

#[tokio::test]
async fn an_area_watch_follows_its_player_across_cells_and_through_a_failover() {
    check_an_area_watch_follows_its_player("group_size = 4").await;
}

#[tokio::test]
async fn an_area_watch_follows_its_player_in_a_world_with_no_map() {
    check_an_area_watch_follows_its_player("group_size = 4\ngrouping = 'sequential'").await;
}

#[tokio::test]
async fn a_watcher_that_was_given_up_for_dead_returns_to_a_right_view() {
    let cluster = start(layout("replicas = 3"), 5).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 4));
    let place = async |uri, value: &'static str, x| ada.put(uri, value).at(x, 500.0).safe().await.unwrap();
    tokio::join!(place("/changes", "old", 500.0), place("/leaves", "x", 500.0), place("/goes", "x", 500.0));
    let mut nearby = Mirror::of(bob.watch_area(Area::around_me(50.0))).await;
    nearby.comes_to(&[("/changes", "old"), ("/leaves", "x"), ("/goes", "x")]).await;

    cluster.net.isolate(&cluster.id(4));
    until("it is given up", async || ada.status().members == 4 && !bob.status().connected).await;
    tokio::join!(place("/changes", "new", 500.0), place("/leaves", "x", 10.0), place("/comes", "x", 500.0));
    ada.delete("/goes").safe().await.unwrap();
    cluster.net.heal();
    nearby.comes_to(&[("/changes", "new"), ("/comes", "x")]).await;
    assert_eq!(nearby.resets, 1);
}

#[tokio::test]
async fn a_watcher_that_never_reads_holds_up_no_writer_and_queues_a_bounded_amount() {
    let cluster = start(layout(""), 2).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    let mut idle = Mirror::of(bob.watch_prefix("/")).await;
    idle.comes_to(&[]).await;
    // 24 MB, which is more than every window on the way. Each write needs the watcher's node to answer.
    for _ in 0..60 {
        futures::future::try_join_all((0..100).map(|_| ada.put("/a", vec![b'x'; 4000]).safe().into_future()))
            .await
            .unwrap();
    }
    ada.put("/a", "last").safe().await.unwrap();
    idle.comes_to(&[("/a", "last")]).await;
    assert!(idle.changes < 1400, "{} changes were queued", idle.changes);
}
