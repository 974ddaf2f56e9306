//! Worlds that are larger than their players: space, quotas and download limits.

use std::path::Path;

use amphora::testing::overlay_holders;
use amphora::testing::proto::Shard;
use amphora::{Area, Error, NodeBuilder};
use futures::{StreamExt, stream};

use crate::*;

const SPOT: Position = Position::new(500.0, 500.0);
const OBJECTS: usize = 300;
const SPACE: u64 = 200_000;

fn uri(object: usize) -> String {
    format!("/thing/{object}")
}

fn value(object: usize) -> Bytes {
    vec![object as u8; 4000].into()
}

/// Objects of 4 kB on a line through the players' spot.
async fn build(node: &Node, objects: std::ops::Range<usize>) {
    let put = async |object| {
        _ = node.put(uri(object), value(object)).at(500.0, (500 + object) as f64 % 1000.0).safe().await.unwrap()
    };
    stream::iter(objects).for_each_concurrent(4, put).await;
}

async fn reads_all(node: &Node, objects: usize) {
    let check = async |object| {
        assert!(read(node, &uri(object), ReadMode::Safe).await == Some(value(object)), "{}", uri(object))
    };
    stream::iter(0..objects).for_each_concurrent(8, check).await;
    assert_eq!(read(node, "/absent", ReadMode::Safe).await, None);
    assert_eq!(node.list("/thing").limit(1000).await.unwrap().objects.len(), objects);
}

async fn join(cluster: &Cluster, count: usize, options: impl Fn(NodeBuilder) -> NodeBuilder) -> Vec<Node> {
    let mut nodes = Vec::new();
    for _ in 0..count {
        nodes.push(node(cluster, cluster.join_with(|builder| options(builder.at(SPOT.x, SPOT.y))).await.unwrap()));
    }
    nodes
}

/// A world that only its keeper has.
async fn large_world() -> Cluster {
    let cluster = Cluster::start(Layout { keeper: true, ..layout("") }).await.unwrap();
    build(&cluster.keepers()[0], 0..OBJECTS).await;
    cluster
}

#[tokio::test(flavor = "multi_thread")]
async fn players_with_little_room_play_at_once_and_keep_what_is_nearest() {
    let cluster = large_world().await;
    let players = join(&cluster, 5, |builder| builder.space(SPACE)).await;
    reads_all(&players[4], OBJECTS).await;
    settle(&cluster).await;
    let held = peer(&players[1]).inspector().holdings().await.unwrap();
    assert!(held.iter().any(|held| held.shard.space == amphora::testing::proto::Space::Names));

    build(&players[0], OBJECTS..2 * OBJECTS).await;
    players[1].put("/map", noise(600_000)).safe().await.unwrap();
    assert!(read(&players[2], "/map", ReadMode::Fast).await == Some(noise(600_000)));
    reads_all(&players[3], 2 * OBJECTS).await;
    settle(&cluster).await;
    assert!(players.iter().all(|player| (1..=SPACE).contains(&player.stats().stored_bytes)));
}

#[tokio::test(flavor = "multi_thread")]
async fn while_the_keeper_is_away_nothing_that_it_alone_has_is_taken_for_absent_and_it_gets_what_was_written() {
    let cluster = large_world().await;
    let players = join(&cluster, 4, |builder| builder.space(SPACE)).await;
    settle(&cluster).await;
    cluster.kill_member(0).await;
    players[0].put("/meanwhile", "x").safe().await.unwrap();
    let try_read =
        async |object: usize| match players[object % 4].get(uri(object)).safe().timeout(Duration::from_secs(2)).await {
            Ok(found) => assert!(
                found.is_some_and(|found| found.value() == value(object)),
                "{} is taken for absent",
                uri(object)
            ),
            Err(error) => assert!(matches!(error, Error::Unavailable(_)), "{error}"),
        };
    stream::iter(0..40).for_each_concurrent(20, try_read).await;
    cluster.restart_member(0).await.unwrap();
    settle(&cluster).await;
    all_read(&cluster, "/meanwhile", Some("x")).await;
    reads_all(&players[1], OBJECTS).await;
}

/// Two keepers, of which the first goes, the second takes a write alone and goes too, and the first returns.
async fn with_an_outdated_keeper() -> (Cluster, Vec<Node>, tempfile::TempDir, impl Fn(&Cluster, &Path) -> NodeBuilder) {
    let (cluster, folders) = (Cluster::start(layout("")).await.unwrap(), tempfile::tempdir().unwrap());
    let keeper = |cluster: &Cluster, folder: &Path| cluster.builder().keeper(&cluster.token()).data(folder);
    let start = async |folder: &str| keeper(&cluster, &folders.path().join(folder)).join().await.unwrap();
    let (first, second) = (start("first").await, start("second").await);
    build(&first, 0..OBJECTS / 3).await;
    let players = join(&cluster, 3, |builder| builder.space(1000)).await;
    let have = async |keepers: usize| {
        until("all know the keepers", async || {
            players.iter().all(|player| peer(player).session.world().keepers.len() == keepers)
        })
        .await
    };
    first.leave().await;
    have(1).await;
    let is_left_to_the_keeper = async || players.iter().all(|player| player.stats().stored_bytes < 1000);
    players[0].put(uri(0), value(1)).safe().await.unwrap();
    until("only the second has it", is_left_to_the_keeper).await;
    second.leave().await;
    have(0).await;
    let returned = start("first").await;
    have(1).await;
    let early = players[1].get(uri(0)).safe().timeout(Duration::from_secs(4)).await;
    is_refused(early.map(drop), "unavailable", "yet to catch up");
    (cluster, players.into_iter().chain([returned]).collect(), folders, keeper)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_keeper_that_another_went_on_without_waits_for_that_one() {
    let (cluster, nodes, folders, keeper) = with_an_outdated_keeper().await;
    let _second = keeper(&cluster, &folders.path().join("second")).join().await.unwrap();
    assert!(read(&nodes[1], &uri(0), ReadMode::Safe).await == Some(value(1)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_keeper_ends_the_wait_for_one_that_is_lost() {
    let (cluster, nodes, folders, keeper) = with_an_outdated_keeper().await;
    let _new = keeper(&cluster, &folders.path().join("new")).join().await.unwrap();
    assert!(read(&nodes[1], &uri(1), ReadMode::Safe).await == Some(value(1)));
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_keeper_full_holders_yield_their_seats_to_those_with_room() {
    let cluster = start(layout("replicas = 3"), 3).await;
    let small = join(&cluster, 4, |builder| builder.space(SPACE / 4)).await;
    settle(&cluster).await;
    build(&small[0], 0..OBJECTS).await;
    small[1].put("/map", noise(600_000)).safe().await.unwrap();
    settle(&cluster).await;
    reads_all(&small[2], OBJECTS).await;
    assert!(small.iter().all(|player| player.stats().stored_bytes <= SPACE / 4));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_hears_of_the_deletion_of_what_its_group_has_no_copy_of() {
    let cluster = large_world().await;
    let players = join(&cluster, 2, |builder| builder.space(1000)).await;
    cluster.skip(Duration::from_secs(60));
    settle(&cluster).await;
    let mut watch = players[0].watch_area(Area::around(500.0, 600.0, 0.5)).await.unwrap();
    assert!(matches!(watch.next().await, Some(amphora::Change::Put { .. })) && watch.next().await.is_some());
    players[1].delete(uri(100)).safe().await.unwrap();
    assert!(matches!(tokio::time::timeout(PATIENCE, watch.next()).await, Ok(Some(amphora::Change::Remove { .. }))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_player_at_its_quota_keeps_no_holder_from_catching_up() {
    let cluster = start(layout("stored_bytes = 100000\nreplicas = 2"), 6).await;
    let (hog, mut stored) = (node(&cluster, 0), Vec::new());
    for object in 0..OBJECTS / 3 {
        stored.extend(hog.put(uri(object), value(object)).safe().await.map(|_| object));
    }
    assert!((1..OBJECTS / 3).contains(&stored.len()));
    for player in 0..4 {
        cluster.leave(player).await;
        settle(&cluster).await;
    }
    for object in stored {
        assert!(read(&node(&cluster, 5), &uri(object), ReadMode::Safe).await == Some(value(object)));
    }
    node(&cluster, 5).put("/honest", "x").safe().await.unwrap();
    assert_eq!(read(&node(&cluster, 4), "/absent", ReadMode::Safe).await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_player_downloads_for_others_only_up_to_its_limit_and_plays_on() {
    const LIMIT: u64 = 600_000;
    let cluster = large_world().await;
    let ada = join(&cluster, 1, |builder| builder.download_limit(LIMIT)).await.remove(0);
    until("it has filled in what it may", async || ada.stats().downloaded_for_others >= LIMIT / 4 * 3).await;
    let (keeper, mut objects) = (cluster.keepers().remove(0), OBJECTS);
    until("it rests", async || {
        objects += 1;
        build(&keeper, objects - 1..objects).await;
        keeper.stats().neighbours == 1 && ada.map().await.unwrap().groups[0].players[0].metered
    })
    .await;
    let spent = ada.stats().downloaded_for_others;
    build(&keeper, objects..objects + 50).await;
    reads_all(&ada, objects + 50).await;
    // It still sees to it that the keeper has what it holds, which takes a line of the index for each.
    assert!(ada.stats().downloaded_for_others < spent + 200 * objects as u64, "{:?} after {spent}", ada.stats());
    assert!(ada.stats().overlay_copies < objects as u64);

    ada.set_download_limit(None).unwrap();
    until("it has everything", async || ada.stats().overlay_copies == objects as u64 + 50).await;
    assert!(matches!(keeper.set_download_limit(Some(LIMIT)), Err(Error::BadRequest(_))));
    keeper.set_download_limit(Some(u64::MAX)).unwrap();
}

/// A world in which a player is about to inherit a seat for a value that takes over half of its space.
struct Bequest {
    cluster: Cluster,
    heir: Node,
    bequeathed: String,
    /// A name for which the heir has a seat all along, and names for which it never has one.
    held: String,
    others: Vec<String>,
}

impl Bequest {
    const SPACE: u64 = 26_000;
    const VALUE: usize = 13_500;

    async fn prepare() -> Self {
        let cluster = Cluster::start(Layout { keeper: true, ..layout("replicas = 3") }).await.unwrap();
        // The group's buckets are shared out by space.
        let roomy = |builder: NodeBuilder| builder.space(4 * Self::SPACE);
        join(&cluster, 3, roomy).await;
        let heir = join(&cluster, 1, |builder| builder.space(Self::SPACE)).await.remove(0);
        let holders = async || {
            settle(&cluster).await;
            (0..OBJECTS).map(|object| overlay_holders(&heir, &uri(object).parse().unwrap())).collect::<Vec<_>>()
        };
        let (id, mut during) = (heir.status().node, holders().await);
        for _ in 0..12 {
            join(&cluster, 1, roomy).await;
            let after = std::mem::replace(&mut during, holders().await);
            let objects = |seats| {
                let has_seats = |at: &usize| (during[*at].contains(&id), after[*at].contains(&id)) == seats;
                (0..OBJECTS).filter(has_seats).collect::<Vec<_>>()
            };
            let Some(bequeathed) = objects((false, true)).pop() else { continue };
            // With other holders, so that the heir has no cause to compare it again.
            let is_apart = |at: &usize| during[*at] == after[*at] && after[*at] != after[bequeathed];
            let Some(held) = objects((true, true)).into_iter().find(is_apart) else { continue };
            node(&cluster, 0).put(uri(bequeathed), noise(Self::VALUE)).safe().await.unwrap();
            let others = objects((false, false)).into_iter().map(uri).collect();
            return Self { bequeathed: uri(bequeathed), held: uri(held), others, cluster, heir };
        }
        panic!("no newcomer has taken such a seat from the heir");
    }

    /// The last player leaves, while the heir has too little room for the value and too much to be pressed.
    async fn comes_to_rest(&self) {
        settle(&self.cluster).await;
        let stored = self.heir.stats().stored_bytes;
        assert!((Self::SPACE - Self::VALUE as u64..Self::SPACE / 8 * 7).contains(&stored), "{stored}");
        self.cluster.leave(self.cluster.live().len() - 1).await;
        settle(&self.cluster).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_player_yields_slots_if_the_one_copy_that_it_lacks_does_not_fit_beside_its_others() {
    let world = Bequest::prepare().await;
    node(&world.cluster, 0).put(&world.held, noise(Bequest::VALUE)).safe().await.unwrap();
    world.comes_to_rest().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_player_sheds_copies_of_its_group_for_a_large_one_that_it_has_a_seat_for() {
    let world = Bequest::prepare().await;
    let (heir, group) = (peer(&world.heir), world.heir.status().group.unwrap());
    let is_in_its_bucket = |uri: &&String| {
        heir.inspector().holders(Shard::bucket(group, &uri.parse().unwrap())).contains(&heir.session.id())
    };
    for uri in world.others.iter().filter(is_in_its_bucket).take(3) {
        node(&world.cluster, 0).put(uri, value(0)).at(SPOT.x, SPOT.y).safe().await.unwrap();
    }
    world.comes_to_rest().await;
    assert!(overlay_holders(&world.heir, &world.bequeathed.parse().unwrap()).contains(&world.heir.status().node));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_player_s_whole_folder_stays_within_its_space() {
    const SPACE: u64 = 3_000_000;
    let cluster = start(Layout { keeper: true, disk: true, ..layout("") }, 1).await;
    let bob = node(&cluster, cluster.join_with(|builder| builder.space(SPACE)).await.unwrap());
    let (ada, folder) = (node(&cluster, 0), cluster.folder(1));
    let size = |file: std::fs::DirEntry| Some((file.file_name(), file.metadata().ok()?.len()));
    for round in 0..8 {
        let map = noise(1_000_000 + round);
        ada.put(format!("/maps/{round}"), map.clone()).safe().await.unwrap();
        assert_eq!(read(&bob, &format!("/maps/{round}"), ReadMode::Safe).await, Some(map));
        let crumb =
            |index| ada.put(format!("/crumbs/{round}/{index}"), noise(index)).at(500.0, 500.0).safe().into_future();
        futures::future::try_join_all((0..500).map(crumb)).await.unwrap();
        let files: Vec<_> = folder.read_dir().unwrap().flatten().filter_map(size).collect();
        assert!(files.iter().map(|(_, bytes)| bytes).sum::<u64>() <= SPACE, "in round {round}: {files:?}");
    }
}
