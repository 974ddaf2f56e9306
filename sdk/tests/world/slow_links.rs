//! Large values and the directory's log, on links where they take longer than a call may.

use amphora::{Bandwidth, Error};
use tokio::time::sleep;

use crate::*;

const MEGABIT: Bandwidth = Bandwidth::new(1_000_000, 6_000_000);
/// Shorter than any transfer here.
const TIMEOUT: Duration = Duration::from_secs(3);

fn slow_down(cluster: &Cluster, bandwidth: Bandwidth) {
    cluster.net.set_bandwidth(Some(bandwidth));
    cluster.net.set_delay(Duration::from_millis(20), Duration::ZERO);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_value_leaves_its_writer_once_and_shows_how_much_has_arrived() {
    let cluster = start(layout(""), 8).await;
    slow_down(&cluster, Bandwidth::HOME);
    let (writer, value) = (node(&cluster, 7), noise(2_500_000));
    let (mut storing, mut arrived) =
        (writer.put("/map", value.clone()).safe().timeout(TIMEOUT).into_future(), Vec::new());
    loop {
        tokio::select! {
            stored = &mut storing => break assert!(stored.unwrap().durable),
            () = sleep(Duration::from_millis(100)) => arrived.extend(writer.uploads().iter().map(|upload| upload.arrived)),
        }
    }
    assert!(arrived.is_sorted() && arrived.iter().any(|bytes| (1..2_000_000).contains(bytes)), "{arrived:?}");
    assert_eq!(writer.uploads(), []);
    settle(&cluster).await;
    for (player, node) in cluster.live() {
        let sent = sent(&node, Purpose::Large) + sent(&node, Purpose::Repair);
        assert!(sent < value.len() as u64 * 134 / 100, "p{player} sent {sent} bytes");
    }
    assert_eq!(read(&node(&cluster, 0), "/map", ReadMode::Safe).await.unwrap(), value);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transfer_that_keeps_moving_outlasts_its_timeout_in_both_directions() {
    let cluster = start(layout("replicas = 1"), 1).await;
    let player = node(&cluster, cluster.join_with(|builder| builder.metered(true)).await.unwrap());
    settle(&cluster).await;
    slow_down(&cluster, MEGABIT);
    let value = noise(600_000);
    player.put("/map", value.clone()).safe().timeout(TIMEOUT).await.unwrap();
    assert_eq!(player.get("/map").timeout(TIMEOUT).await.unwrap().unwrap().value(), value);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_is_cancelled_stops_being_sent_and_one_that_is_cut_off_fails() {
    let cluster = start(layout(""), 6).await;
    slow_down(&cluster, Bandwidth::HOME);
    let writer = node(&cluster, 5);
    let upload = || writer.put("/map", noise(20_000_000)).safe().timeout(TIMEOUT).into_future();
    let under_way = || until("it moves", async || writer.uploads().iter().any(|upload| upload.arrived > 0));
    tokio::select! { _ = upload() => panic!("too soon"), () = under_way() => {} }
    let at_cancelling = sent(&writer, Purpose::Large);
    assert_eq!(writer.uploads(), []);
    let is_quiet = |node: &Node| node.stats().traffic[&Purpose::Large].sent_per_second == 0;
    until("all are quiet", async || cluster.live().iter().all(|(_, node)| is_quiet(node))).await;
    let after = sent(&writer, Purpose::Large) - at_cancelling;
    assert!(after < 300_000, "{after} bytes went out after it was cancelled");

    let (failed, ()) = tokio::join!(upload(), async {
        under_way().await;
        cluster.net.isolate(&cluster.id(5));
    });
    assert!(matches!(failed, Err(Error::Unavailable(_))), "{failed:?}");
}

fn largest_transaction(node: &Node, turn: usize) -> amphora::Transaction {
    (0..16).fold(node.transaction(), |all, n| all.put(format!("/guarded/{turn}/{n}"), noise(16_000)))
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_entry_gets_through_at_one_megabit_with_no_election() {
    let cluster = start(Layout { members: 3, ..layout("replicas = 1") }, 1).await;
    let (ada, leader) = (node(&cluster, 0), cluster.leader());
    slow_down(&cluster, MEGABIT);
    largest_transaction(&ada, 0).timeout(PATIENCE).commit().await.unwrap();
    ada.put("/guarded/small", "x").await.unwrap();
    assert_eq!(cluster.leader(), leader);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_gets_through_at_one_megabit() {
    let cluster = start(Layout { members: 3, snapshot_every: Some(10), ..layout("replicas = 1") }, 1).await;
    let (ada, leader) = (node(&cluster, 0), cluster.leader().unwrap());
    let absent = (leader + 1) % 3;
    cluster.kill_member(absent).await;
    for turn in 0..3 {
        largest_transaction(&ada, turn).commit().await.unwrap();
    }
    for turn in 0..60 {
        ada.put("/guarded/small", turn.to_string()).await.unwrap();
    }
    until("the log is compacted", async || cluster.compacted(leader) > Some(40)).await;
    let operator = cluster.operator().await.unwrap();
    slow_down(&cluster, MEGABIT);
    cluster.restart_member(absent).await.unwrap();
    until("it has the snapshot", async || cluster.compacted(absent) > Some(40)).await;
    until("it is up to date", async || operator.members().await.unwrap().iter().all(|member| member.reachable)).await;
    assert_eq!(cluster.leader(), Some(leader));
}
