//! Names that are written many times a second, and what they cost.

use amphora::{Area, Change};
use futures::future::join_all;
use tokio::time::{interval, timeout};

use crate::*;

const TICK: Duration = Duration::from_millis(100);

/// Writes each of `turns` in 64 bytes.
async fn stream(node: &Node, uri: &str, turns: std::ops::Range<usize>, x: impl Fn(usize) -> f64) {
    let mut ticks = interval(TICK);
    for turn in turns {
        ticks.tick().await;
        node.put(uri, value(turn)).at(x(turn), 510.0).ttl(Duration::from_secs(300)).await.unwrap();
    }
}

fn value(turn: usize) -> String {
    format!("{turn:064}")
}

async fn nearby(node: &Node) -> Mirror {
    let mut mirror = Mirror::of(node.watch_area(Area::around_me(200.0))).await;
    mirror.comes_to(&[]).await;
    mirror
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_eight_players_watch_takes_under_3000_bytes() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 8).await;
    let players: Vec<_> = cluster.live().into_iter().map(|(player, node)| (format!("/m/{player}"), node)).collect();
    let mut mirrors = join_all(players.iter().map(|(_, node)| nearby(node))).await;
    let mut play = async |turns: std::ops::Range<usize>| {
        let last = value(turns.end - 1);
        let expected: Vec<_> = players.iter().map(|(uri, _)| (&uri[..], &last[..])).collect();
        let writing = join_all(players.iter().map(|(uri, node)| stream(node, uri, turns.clone(), |_| 510.0)));
        tokio::join!(writing, join_all(mirrors.iter_mut().map(|mirror| mirror.comes_to(&expected))));
    };
    play(0..15).await;
    let before = sent_by_all(&cluster, Purpose::Play);
    play(15..55).await;
    let each = (sent_by_all(&cluster, Purpose::Play) - before) / (40 * 8);
    assert!(each <= 3000, "{each} bytes for a write");
    // Every holder comes to have the last version.
    settle(&cluster).await;
    all_read(&cluster, "/m/3", Some(&value(54))).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_acknowledged_version_outlives_its_writer_and_reaches_every_watcher() {
    let cluster = start(layout("replicas = 3"), 6).await;
    let mut mirrors = join_all((0..5).map(async |player| nearby(&node(&cluster, player)).await)).await;
    let writer = node(&cluster, 5);
    stream(&writer, "/m", 0..12, |_| 510.0).await;
    for mode in MODES {
        assert_eq!(read(&writer, "/m", mode).await.unwrap(), value(11), "it reads its own write in {mode:?}");
    }
    writer.put("/m", "last").at(510.0, 510.0).ttl(Duration::from_secs(300)).await.unwrap();
    cluster.kill(5).await;
    join_all(mirrors.iter_mut().map(|mirror| mirror.comes_to(&[("/m", "last")]))).await;
    settle(&cluster).await;
    all_read(&cluster, "/m", Some("last")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rewritten_object_leaves_a_watch_when_it_walks_out_or_is_deleted() {
    let cluster = start(layout("replicas = 3"), 5).await;
    let writer = node(&cluster, 4);
    let mut mirror = Mirror::of(node(&cluster, 0).watch_area(Area::around_me(20.0))).await;
    stream(&writer, "/m", 0..10, |_| 510.0).await;
    mirror.comes_to(&[("/m", &value(9))]).await;
    stream(&writer, "/m", 10..20, |turn| 500.0 + turn as f64).await;
    mirror.comes_to(&[]).await;
    stream(&writer, "/m", 20..30, |_| 510.0).await;
    mirror.comes_to(&[("/m", &value(29))]).await;
    writer.delete("/m").await.unwrap();
    mirror.comes_to(&[]).await;
    settle(&cluster).await;
    all_read(&cluster, "/m", None).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_with_a_rate_gets_fewer_versions_for_fewer_bytes_and_still_the_last() {
    let cluster = start(layout("replicas = 3"), 4).await;
    // Metered players hold nothing, so all that they receive is for their watches.
    let join =
        async || node(&cluster, cluster.join_with(|builder| builder.at(500.0, 500.0).metered(true)).await.unwrap());
    let (eager, calm, writer) = (join().await, join().await, node(&cluster, 3));
    settle(&cluster).await;
    let mut all = Mirror::of(eager.watch("/m")).await;
    let mut some = Mirror::of(calm.watch("/m").rate(1.0)).await;
    tokio::join!(all.comes_to(&[]), some.comes_to(&[]));
    let received = || [&eager, &calm].map(|node| node.stats().bytes_received);
    let (before, began, last) = (received(), std::time::Instant::now(), value(49));
    let expected = [("/m", &last[..])];
    tokio::join!(stream(&writer, "/m", 0..50, |_| 510.0), all.comes_to(&expected), some.comes_to(&expected));
    let (after, seconds) = (received(), began.elapsed().as_secs() as usize);
    assert!(some.changes <= seconds + 2 && all.changes > 2 * some.changes, "{} and {}", some.changes, all.changes);
    assert!(after[1] - before[1] < (after[0] - before[0]) * 3 / 4, "{before:?} became {after:?}");

    for rate in [0.0, -1.0, f64::NAN] {
        let refused = calm.watch("/m").rate(rate).await.err().unwrap();
        assert!(refused.to_string().contains("rate"), "{refused}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rate_holds_back_no_removal_and_lets_nothing_lapse_that_is_being_renewed() {
    let cluster = start(layout("replicas = 3"), 4).await;
    let writer = node(&cluster, 3);
    let mut watch = node(&cluster, 0).watch("/m").rate(0.001).await.unwrap();
    let renewals = async {
        for turn in 0..5 {
            writer.put("/m", value(turn)).ttl(Duration::from_secs(3)).safe().await.unwrap();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        writer.delete("/m").safe().await.unwrap().version
    };
    let removal = async {
        loop {
            if let Change::Remove { version, .. } = timeout(PATIENCE, watch.next()).await.unwrap().unwrap() {
                return version;
            }
        }
    };
    let (deleted, removed) = tokio::join!(renewals, removal);
    assert_eq!(removed, deleted, "the removal is the deletion's, not an expiry's");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_that_starts_in_the_middle_of_a_stream_never_goes_back_a_version() {
    let cluster = start(layout("replicas = 3"), 6).await;
    let writer = node(&cluster, 5);
    let watch = async |player: usize| {
        tokio::time::sleep(TICK * (8 + 3 * player as u32)).await;
        let (mut watch, mut last) = (node(&cluster, player).watch("/m").await.unwrap(), Bytes::new());
        while last != value(29) {
            if let Change::Put { value, .. } = timeout(PATIENCE, watch.next()).await.unwrap().unwrap() {
                let next = value.unwrap();
                assert!(next > std::mem::replace(&mut last, next.clone()), "{next:?} came late or twice");
            }
        }
    };
    tokio::join!(stream(&writer, "/m", 0..30, |_| 510.0), join_all((0..5).map(watch)));
}

#[tokio::test(flavor = "multi_thread")]
async fn crossing_a_tile_costs_little_more_than_the_write_and_leaves_no_copy_behind() {
    let cluster = start(layout(""), 12).await;
    let (writer, spent) =
        (node(&cluster, 11), || sent_by_all(&cluster, Purpose::Play) + sent_by_all(&cluster, Purpose::Repair));
    let mut walk = Vec::new();
    for step in 0..21 {
        walk.push(spent());
        writer.put("/walker", value(step)).at(20.0 + 45.0 * step as f64, 510.0).safe().await.unwrap();
        peer(&writer).calls.writer.finish().await;
    }
    let each = (walk[20] - walk[1]) / 19;
    assert!(each < 15_000, "{each} bytes for a step");
    settle(&cluster).await;
}
