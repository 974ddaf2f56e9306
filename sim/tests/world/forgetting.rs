//! Deletions are forgotten, nothing that they replaced comes back, and nothing else goes with them.

use amphora::testing::proto::Space;
use amphora::testing::{Health, Machine};

use crate::*;

const WORLD: &str = "forget_after = 3600";
const OBJECTS: usize = 12;

fn on_disk(keeper: bool) -> Layout {
    Layout { keeper, disk: true, ..layout(WORLD) }
}

fn uri(object: usize) -> String {
    format!("/thing/{object}")
}

/// Half have a position.
async fn build(node: &Node) {
    for object in 0..OBJECTS {
        let put = node.put(uri(object), "x").safe();
        if object % 4 < 2 { put.at(500.0, 500.0) } else { put }.await.unwrap();
    }
}

async fn delete_the_odd(node: &Node) {
    for object in (1..OBJECTS).step_by(2) {
        node.delete(uri(object)).safe().await.unwrap();
    }
}

fn holders_of(cluster: &Cluster) -> Vec<Node> {
    cluster.live().into_iter().map(|(_, node)| node).chain(cluster.keepers()).collect()
}

/// Waits until every holder that runs has the present moment in its annals.
async fn let_it_be_noted(cluster: &Cluster) {
    for node in holders_of(cluster) {
        let now = peer(&node).session.now();
        until("it has noted it", async || peer(&node).inspector().attended() > now).await;
    }
}

async fn let_time_pass(cluster: &Cluster) {
    let_it_be_noted(cluster).await;
    cluster.skip(Duration::from_secs(7200));
}

async fn have_forgotten(cluster: &Cluster) {
    let_time_pass(cluster).await;
    for node in holders_of(cluster) {
        until("it has no marker", async || {
            peer(&node).inspector().holdings().await.unwrap().iter().all(|held| held.live)
        })
        .await;
    }
}

async fn only_the_even_remain(cluster: &Cluster) {
    let expected = |object: usize| object.is_multiple_of(2).then_some("x");
    for (_, node) in cluster.live() {
        for object in 0..OBJECTS {
            assert_eq!(read(&node, &uri(object), ReadMode::Safe).await.as_deref(), expected(object).map(str::as_bytes));
        }
    }
    settle(cluster).await;
    for object in 0..OBJECTS {
        all_read(cluster, &uri(object), expected(object)).await;
    }
    assert_eq!(cluster.overlay().await.unwrap().values().filter(|held| held.live).count(), OBJECTS / 2);
}

#[test]
fn a_player_that_crashed_before_a_deletion_was_made_and_forgotten_brings_nothing_back() {
    simulate(seed(), async {
        let cluster = start(on_disk(true), 3).await;
        build(&node(&cluster, 0)).await;
        cluster.kill(2).await;
        // Not their writer, which has seen them and must now take "not found" for an answer.
        delete_the_odd(&node(&cluster, 1)).await;
        have_forgotten(&cluster).await;
        cluster.restart(2).await.unwrap();
        only_the_even_remain(&cluster).await;
    });
}

#[test]
fn nor_does_one_that_slept_while_all_the_others_were_replaced() {
    simulate(seed(), async {
        let cluster = start(on_disk(false), 3).await;
        build(&node(&cluster, 0)).await;
        let_it_be_noted(&cluster).await;
        let meanwhile = async {
            for old in 0..2 {
                cluster.join(Position::new(500.0, 500.0)).await.unwrap();
                settle(&cluster).await;
                cluster.leave(old).await;
            }
            delete_the_odd(&node(&cluster, 3)).await;
            have_forgotten(&cluster).await;
        };
        cluster.asleep(Machine::Player(2), meanwhile).await;
        only_the_even_remain(&cluster).await;
    });
}

#[test]
fn what_only_a_returning_player_has_is_kept() {
    simulate(seed(), async {
        let cluster = start(on_disk(false), 1).await;
        build(&node(&cluster, 0)).await;
        cluster.leave(0).await;
        let newcomer = node(&cluster, cluster.join(Position::new(500.0, 500.0)).await.unwrap());
        newcomer.put("/other", "x").safe().await.unwrap();
        newcomer.delete("/other").safe().await.unwrap();
        have_forgotten(&cluster).await;
        cluster.restart(0).await.unwrap();
        settle(&cluster).await;
        for object in 0..OBJECTS {
            all_read(&cluster, &uri(object), Some("x")).await;
        }
    });
}

#[test]
fn what_a_keeper_s_failing_disk_missed_is_not_taken_for_deleted() {
    simulate(seed(), async {
        let cluster = start(on_disk(true), 3).await;
        let (keeper, disk) = (cluster.keepers().remove(0), cluster.disk(Machine::Member(0)));
        disk.set(Health::Failing);
        node(&cluster, 0).put("/first", "x").safe().await.unwrap();
        until("it has tried", async || keeper.status().store_fault.is_some()).await;
        build(&node(&cluster, 0)).await;
        let_it_be_noted(&cluster).await;
        futures::future::join_all((0..3).map(|player| cluster.kill(player))).await;
        disk.set(Health::Sound);
        until("it is healthy", async || keeper.status().store_fault.is_none()).await;
        until("it goes on alone", async || peer(&keeper).placement.standing.is_caught_up()).await;
        let_time_pass(&cluster).await;
        let_it_be_noted(&cluster).await;
        cluster.restart(0).await.unwrap();
        settle(&cluster).await;
        for object in 0..OBJECTS {
            all_read(&cluster, &uri(object), Some("x")).await;
        }
    });
}

#[test]
fn players_remember_deletions_for_a_keeper_that_is_away() {
    simulate(seed(), async {
        let cluster = start(on_disk(false), 2).await;
        let folder = tempfile::tempdir().unwrap();
        let keeper = || cluster.builder().keeper(&cluster.token()).data(folder.path()).join();
        let first = keeper().await.unwrap();
        build(&first).await;
        let_it_be_noted(&cluster).await;
        first.leave().await;
        delete_the_odd(&node(&cluster, 0)).await;
        let_time_pass(&cluster).await;
        settle(&cluster).await;
        let_it_be_noted(&cluster).await;
        assert_eq!(node(&cluster, 0).stats().overlay_copies, OBJECTS as u64);

        // For the keeper, they age from its return.
        let again = keeper().await.unwrap();
        until("it has them", async || peer(&again).placement.standing.is_caught_up()).await;
        let_time_pass(&cluster).await;
        for node in holders_of(&cluster).iter().chain([&again]) {
            until("they are forgotten", async || node.stats().overlay_copies == OBJECTS as u64 / 2).await;
        }
        again.leave().await;
        only_the_even_remain(&cluster).await;
    });
}

#[test]
fn a_write_that_arrives_after_its_deletion_was_forgotten_is_not_taken() {
    simulate(seed(), async {
        let cluster = start(on_disk(false), 2).await;
        let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
        let late = craft(&ada, "/late", "x", Default::default()).await;
        push(&ada, &bob, &late).await.unwrap();
        ada.delete("/late").safe().await.unwrap();
        have_forgotten(&cluster).await;
        push(&ada, &bob, &late).await.unwrap();
        assert_eq!(bob.stats().overlay_copies, 0);
    });
}

/// The first player and the keeper delete and forget, and then the partition heals.
async fn the_island_keeps_its_write_and_learns_of_forgotten_deletions(cluster: &Cluster) {
    delete_the_odd(&node(cluster, 0)).await;
    let keeper = cluster.keepers().remove(0);
    let deleted = peer(&keeper).session.now();
    until("it has noted that", async || peer(&keeper).inspector().attended() > deleted).await;
    cluster.skip(Duration::from_secs(7200));
    let is_forgotten =
        async |node: &Node| peer(node).inspector().holdings().await.unwrap().iter().all(|held| held.live);
    until("they are forgotten", async || is_forgotten(&keeper).await && is_forgotten(&node(cluster, 0)).await).await;
    cluster.net.heal();
    settle(cluster).await;
    all_read(cluster, "/island", Some("x")).await;
    keeper.delete("/island").safe().await.unwrap();
    only_the_even_remain(cluster).await;
}

#[test]
fn players_that_were_cut_off_together_bring_nothing_back_and_keep_what_they_wrote_meanwhile() {
    simulate(seed(), async {
        let cluster =
            start(Layout { keeper: true, disk: true, ..layout("forget_after = 3600\nreplicas = 3") }, 3).await;
        build(&node(&cluster, 0)).await;
        let built = peer(&node(&cluster, 1)).session.now();
        // Of the last 5 s before a partition, nothing is promised.
        until("the writes are well behind them", async || {
            peer(&node(&cluster, 1)).inspector().attended() > built + Duration::from_secs(5)
        })
        .await;
        cluster.net.partition(&[cluster.id(1), cluster.id(2)], &[cluster.member_ids(0), vec![cluster.id(0)]].concat());
        until("they go on by themselves", async || {
            !node(&cluster, 1).status().directory_up && !node(&cluster, 2).status().directory_up
        })
        .await;
        node(&cluster, 1).put("/island", "x").safe().await.unwrap();
        the_island_keeps_its_write_and_learns_of_forgotten_deletions(&cluster).await;
    });
}

#[test]
fn a_write_beyond_a_partition_is_kept_by_a_holder_that_was_cut_off_after_it_was_made() {
    simulate(seed(), async {
        let cluster =
            start(Layout { keeper: true, disk: true, ..layout("forget_after = 3600\nreplicas = 3") }, 4).await;
        let late = node(&cluster, 3);
        let (mainland, island) =
            ([cluster.member_ids(0), vec![cluster.id(0)]].concat(), [1, 2, 3].map(|at| cluster.id(at)));
        build(&node(&cluster, 0)).await;
        cluster.net.partition(&island[..2], &[&mainland[..], &island[2..]].concat());
        until("two go on by themselves", async || [1, 2].iter().all(|at| !node(&cluster, *at).status().directory_up))
            .await;
        node(&cluster, 1).put("/island", "x").safe().await.unwrap();
        let written = peer(&node(&cluster, 1)).session.now();
        until("the third has been in the world well after that", async || {
            peer(&late).inspector().attended() > written + Duration::from_secs(7)
        })
        .await;
        cluster.net.partition(&island[2..], &mainland);
        until("it is cut off too", async || !late.status().directory_up).await;
        cluster.net.heal_cuts();
        cluster.net.partition(&island, &mainland);
        let has_it = async || {
            let holdings = peer(&late).inspector().holdings().await.unwrap();
            holdings.iter().any(|held| held.name == name("/island") && held.shard.space == Space::Names)
        };
        until("the two have passed it on", has_it).await;
        tokio::join!(cluster.kill(1), cluster.kill(2));
        the_island_keeps_its_write_and_learns_of_forgotten_deletions(&cluster).await;
    });
}
