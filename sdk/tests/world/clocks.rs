//! Machines that sleep, and clocks that are wrong.

use std::time::SystemTime;

use amphora::testing::proto::VersionParts;
use amphora::testing::{Machine, with_node_clock};
use amphora::{Error, Operator};

use crate::*;

const DAY: Duration = Duration::from_secs(24 * 3600);
const YEAR: i64 = 366 * 24 * 3600;

async fn restart_with_error(cluster: &Cluster, seconds: i64) {
    cluster.kill_member(0).await;
    cluster.member_clock(0).set_error(seconds);
    cluster.restart_member(0).await.unwrap();
}

fn days_ahead(node: &Node) -> u64 {
    node.now().duration_since(SystemTime::now()).unwrap_or_default().as_secs() / DAY.as_secs()
}

#[tokio::test]
async fn after_the_host_has_slept_the_later_write_wins_and_no_time_has_gone_back() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 4).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    let meanwhile = async {
        cluster.skip(Duration::from_secs(30));
        until("the keeper is given up", async || ada.put("/chest", "while it slept").safe().await.is_ok()).await;
        bob.now()
    };
    let before = cluster.asleep(Machine::Member(0), meanwhile).await;
    peer(&bob).session.refresh().await.unwrap();
    settle(&cluster).await;
    assert!(bob.now() > before && cluster.keepers()[0].now() > before);
    bob.put("/chest", "after it woke").safe().await.unwrap();
    settle(&cluster).await;
    all_read(&cluster, "/chest", Some("after it woke")).await;
}

#[tokio::test]
async fn a_safe_write_that_its_holders_have_outranked_never_succeeds() {
    let cluster = start(layout(""), 4).await;
    let (behind, others) = (node(&cluster, 3), [0, 1, 2].map(|player| node(&cluster, player)));
    let write_both = async {
        others.iter().for_each(|other| peer(other).session.endpoint.clock().advance(peer(other).session.now() + DAY));
        others[0].put("/chest", "first").safe().await.unwrap();
        behind.put("/chest", "second").safe().timeout(Duration::from_secs(1)).await
    };
    let refusal = cluster.asleep(Machine::Member(0), write_both).await.unwrap_err();
    assert!(refusal.to_string().contains("from the future"), "{refusal}");
}

#[tokio::test]
async fn through_a_sleep_of_100_days_lifetimes_run_and_certificates_are_renewed() {
    let cluster = start(Layout { keeper: true, ..layout("admission = 'invite'") }, 3).await;
    let ada = node(&cluster, 0);
    for (uri, days) in [("/short", 7), ("/guarded/short", 7), ("/long", 101)] {
        ada.put(uri, "x").ttl(days * DAY).safe().await.unwrap();
    }
    cluster.skip(100 * DAY);
    let renewed = |node: &Node| peer(node).session.certificate().until > peer(node).session.now();
    let nodes: Vec<_> = cluster.live().into_iter().map(|(_, node)| node).chain(cluster.keepers()).collect();
    until("all have enrolled again", async || nodes.iter().all(renewed)).await;
    until("they write again", async || ada.put("/guarded/new", "x").await.is_ok()).await;
    settle(&cluster).await;
    for (uri, value) in [("/short", None), ("/guarded/short", None), ("/long", Some("x")), ("/guarded/new", Some("x"))]
    {
        all_read(&cluster, uri, value).await;
    }
}

#[tokio::test]
async fn a_node_that_has_just_woken_serves_nothing_stale_and_its_watch_starts_again() {
    let cluster = start(layout(""), 4).await;
    let (ada, sleeper) = (node(&cluster, 0), node(&cluster, 3));
    ada.put("/door", "shut").safe().await.unwrap();
    let mut mirror = Mirror::of(sleeper.watch("/door")).await;
    mirror.comes_to(&[("/door", "shut")]).await;
    let meanwhile = async {
        ada.put("/door", "open").safe().await.unwrap();
        until("it is given up", async || ada.status().members == 3).await;
        cluster.clock(3).skip(Duration::from_secs(2));
    };
    cluster.asleep(Machine::Player(3), meanwhile).await;
    // Its Wi-Fi is slow to come back.
    cluster.net.isolate(&cluster.id(3));
    let fast_read = async || {
        sleeper.get("/door").timeout(Duration::from_millis(200)).await.map(|door| door.map(|door| door.value()))
    };
    while sleeper.status().connected {
        assert!(matches!(fast_read().await, Err(Error::Unavailable(_))));
    }
    assert!(matches!(fast_read().await, Err(Error::Unavailable(_))));
    cluster.net.heal();
    mirror.comes_to(&[("/door", "open")]).await;
    assert!(mirror.resets > 0);
}

#[tokio::test]
async fn after_a_start_with_the_clock_two_hours_ahead_fresh_tickets_admit() {
    let cluster = start(layout("admission = 'ticket'"), 0).await;
    restart_with_error(&cluster, 2 * 3600).await;
    restart_with_error(&cluster, 0).await;
    let ticket = Operator::ticket(&cluster.token(), "ada", Duration::from_secs(60)).unwrap();
    assert_eq!(cluster.builder().ticket(ticket).join().await.unwrap().status().player, "ada");
}

#[tokio::test]
async fn a_clock_a_year_ahead_expires_nothing_until_it_is_trusted() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 1).await;
    let ada = node(&cluster, 0);
    ada.put("/guarded/lease", "x").ttl(DAY).await.unwrap();
    restart_with_error(&cluster, YEAR).await;
    // The host's own game has the host's clock.
    let bob = with_node_clock(cluster.builder(), &cluster.member_clock(0)).join().await.unwrap();
    assert!(days_ahead(&bob) == 0 && read(&bob, "/guarded/lease", ReadMode::Safe).await.is_some());

    bob.leave().await;
    cluster.trust_clock(0);
    restart_with_error(&cluster, YEAR).await;
    let bob = cluster.builder().join().await.unwrap();
    assert!(days_ahead(&bob) >= 365 && read(&bob, "/guarded/lease", ReadMode::Safe).await.is_none());
    until("ada, whose certificate has ended, writes again", async || {
        ada.put("/a", "x").safe().await.is_ok() && days_ahead(&ada) >= 365
    })
    .await;
}

#[tokio::test]
async fn a_member_that_starts_behind_the_players_catches_up_with_them() {
    let cluster = start(layout(""), 3).await;
    cluster.kill_member(0).await;
    (0..3).for_each(|player| cluster.clock(player).skip(Duration::from_secs(600)));
    let (ada, before) = (node(&cluster, 0), node(&cluster, 0).now());
    cluster.restart_member(0).await.unwrap();
    let committed = async || Some(ada.put("/guarded/a", "x").await.ok()?.version.time().to_system()?);
    until("the directory's time is the players'", async || committed().await > Some(before)).await;
    assert!(ada.now() > before);
}

#[tokio::test]
async fn a_clock_that_was_put_right_while_the_world_ran_adds_no_time_at_the_next_start() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), amphora::testing::WallClock::default());
    let member = || amphora::testing::with_clock(amphora::Directory::builder(folder.path()), &clock).start();
    clock.set_error(-8 * 3600);
    let directory = member().await.unwrap();
    clock.set_error(0);
    let ada = Node::builder(directory.invite()).join().await.unwrap();
    ada.put("/guarded/auction", "x").ttl(Duration::from_secs(3600)).await.unwrap();
    ada.leave().await;
    let log = rusqlite::Connection::open(folder.path().join("directory.sqlite")).unwrap();
    let end = move || log.query_row("SELECT max(position) FROM log", [], |row| row.get::<_, i64>(0)).unwrap();
    let before = end();
    until("the log has had the time since", async move || end() >= before + 3).await;
    directory.stop().await;
    let directory = member().await.unwrap();
    let bob = Node::builder(directory.invite()).join().await.unwrap();
    assert_eq!(read(&bob, "/guarded/auction", ReadMode::Safe).await.unwrap(), "x");
}

#[tokio::test]
async fn a_start_with_the_clock_days_ahead_makes_no_leap_that_a_running_player_contradicts() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 1).await;
    let ada = node(&cluster, 0);
    ada.put("/guarded/auction", "x").ttl(7 * DAY).await.unwrap();
    for error in [10 * DAY.as_secs() as i64, 0] {
        restart_with_error(&cluster, error).await;
        settle(&cluster).await;
        assert!(read(&ada, "/guarded/auction", ReadMode::Safe).await.is_some() && days_ahead(&ada) == 0);
    }
}
