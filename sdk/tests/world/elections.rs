//! When the directory changes its leader, and what callers hear while it has none.

use std::sync::mpsc;
use std::time::Duration;

use amphora::testing::Machine;
use tokio::time::sleep;

use crate::*;

/// Longer than any member waits for a leader.
const AWAY: Duration = Duration::from_secs(4);
const COMMITS: usize = 1000;

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_returns_from_a_sleep_or_a_partition_leaves_the_leader_in_office() {
    let cluster = start(Layout { members: 3, ..layout("") }, 1).await;
    let (ada, leader) = (node(&cluster, 0), cluster.leader().unwrap());
    let (term, follower) = (cluster.term(leader), (leader + 1) % 3);
    let rejoins = async |name: &str| {
        ada.put(name, "x").await.unwrap();
        let written = cluster.applied(leader);
        until("it catches up", async || cluster.applied(follower) >= written).await;
        assert_eq!((cluster.leader(), cluster.term(follower)), (Some(leader), term));
    };
    cluster.asleep(Machine::Member(follower), sleep(AWAY)).await;
    rejoins("/guarded/slept").await;

    let id = &cluster.member_ids(follower)[0];
    cluster.net.isolate(id);
    sleep(AWAY).await;
    cluster.net.reconnect(id);
    rejoins("/guarded/parted").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_finds_no_leader_says_so_and_blames_no_member_that_answers() {
    let cluster = start(Layout { members: 3, ..layout("") }, 1).await;
    let ids: Vec<_> = (0..3).map(|member| cluster.member_ids(member)[0].clone()).collect();
    cluster.net.partition(&ids[..1], &ids[1..]);
    cluster.net.partition(&ids[1..2], &ids[2..]);
    until("nobody leads", async || cluster.leader().is_none()).await;
    let read = node(&cluster, 0).get("/guarded/a").safe().timeout(Duration::from_secs(2)).await;
    is_refused(read, "unavailable", "no leader");
}

#[test]
fn a_member_commits_while_another_thread_keeps_asking_it_for_its_leader() {
    let (progress, commits) = mpsc::channel();
    // A deadlock stops a runtime's timers too, so the patience is another thread's.
    let asker = std::thread::spawn(move || {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let cluster = runtime.block_on(start(layout(""), 1));
        let ada = node(&cluster, 0);
        let writing = runtime.spawn(async move {
            for version in 0..COMMITS {
                ada.put("/guarded/a", version.to_string()).await.unwrap();
                progress.send(()).unwrap();
            }
        });
        while !writing.is_finished() {
            cluster.has_leader(0);
        }
    });
    assert_eq!(std::iter::from_fn(|| commits.recv_timeout(PATIENCE).ok()).count(), COMMITS);
    asker.join().unwrap();
}
