//! Who may elect a leader: not a member that has forgotten what it acknowledged, and still one whose removal is unfinished.

use amphora::testing::{FolderCopy, Machine};
use futures::future::{join_all, try_join_all};

use crate::*;

const SAVE: &str = "/players/p0/save/game";

fn copy_of(cluster: &Cluster, member: usize) -> FolderCopy {
    FolderCopy::take(&cluster.folder_of(Machine::Member(member))).unwrap()
}

#[tokio::test]
async fn a_member_that_is_put_back_from_a_copy_elects_nobody_who_lacks_an_acknowledged_save() {
    let cluster = start(Layout { members: 3, ..layout("") }, 1).await;
    let (ada, leader) = (node(&cluster, 0), cluster.leader().unwrap());
    let (copied, behind) = ((leader + 1) % 3, (leader + 2) % 3);
    ada.put(SAVE, "level 1").await.unwrap();
    cluster.kill_member(copied).await;
    let copy = copy_of(&cluster, copied);
    cluster.restart_member(copied).await.unwrap();
    cluster.kill_member(behind).await;
    ada.put(SAVE, "level 2").timeout(PATIENCE).await.unwrap();
    join_all([leader, copied].map(|member| cluster.kill_member(member))).await;
    copy.put_back().unwrap();

    try_join_all([copied, behind].map(|member| cluster.restart_member(member))).await.unwrap();
    is_refused(ada.get(SAVE).safe().timeout(Duration::from_secs(5)).await, "unavailable", "leader");
    cluster.restart_member(leader).await.unwrap();
    assert_eq!(ada.get(SAVE).safe().timeout(PATIENCE).await.unwrap().unwrap().value(), "level 2");
    let written = cluster.applied(leader);
    until("both have caught up", async || [copied, behind].iter().all(|member| cluster.applied(*member) >= written))
        .await;
    lose_the_leader(&cluster).await;
}

#[tokio::test]
async fn a_whole_world_that_has_moved_starts() {
    let cluster = start(Layout { members: 3, ..layout("") }, 1).await;
    node(&cluster, 0).put(SAVE, "level 1").await.unwrap();
    join_all((0..3).map(|member| cluster.kill_member(member))).await;
    (0..3).for_each(|member| copy_of(&cluster, member).put_back().unwrap());
    try_join_all((0..3).map(|member| cluster.restart_member(member))).await.unwrap();
    assert_eq!(node(&cluster, 0).get(SAVE).safe().timeout(PATIENCE).await.unwrap().unwrap().value(), "level 1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_of_two_that_restarts_before_the_other_has_its_removal_still_lets_one_be_elected() {
    let cluster = start(Layout { members: 2, ..layout("") }, 1).await;
    let (operator, leader) = (cluster.operator().await.unwrap(), cluster.leader().unwrap());
    let [own, other] = [leader, 1 - leader].map(|member| cluster.member_ids(member).remove(0));
    let changes = |member| {
        let log =
            rusqlite::Connection::open(cluster.folder_of(Machine::Member(member)).join("directory.sqlite")).unwrap();
        log.query_row("SELECT count(*) FROM log WHERE json LIKE '%Membership%'", [], |row| row.get::<_, u32>(0))
            .unwrap()
    };
    let before = changes(leader);
    // A removal is two entries. The other member's answer to the first is under way when the link to it is cut.
    cluster.net.set_delay(Duration::from_millis(150), Duration::ZERO);
    let interrupt = async {
        until("the other has the first", async || changes(1 - leader) > before).await;
        cluster.net.cut(&own, &other);
        until("the leader has the second", async || changes(leader) == before + 2).await;
    };
    tokio::select! { _ = async { operator.remove_member(&own).await.ok(); std::future::pending::<()>().await } => {}, () = interrupt => {} }
    // A link that is mended delivers what it has held back, so the other stops too.
    join_all([0, 1].map(|member| cluster.kill_member(member))).await;
    assert_eq!(changes(1 - leader), before + 1);
    cluster.net.heal();
    let starts = futures::future::join(cluster.restart_member(leader), cluster.restart_member(1 - leader));
    let (removed, stayed) = tokio::time::timeout(PATIENCE, starts).await.unwrap();
    stayed.unwrap();
    // Its start may last until the other has been elected, and has finished the removal.
    if removed.is_err() {
        is_refused(removed, "forbidden", "was removed");
    }
    node(&cluster, 0).put(SAVE, "level 1").timeout(PATIENCE).await.unwrap();
}
