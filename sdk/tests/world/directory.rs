//! A directory of several members, and play without one.

use amphora::Error;

use crate::*;

#[tokio::test]
async fn a_member_that_missed_the_compacted_log_catches_up_and_carries_the_world() {
    let cluster = start(Layout { members: 3, snapshot_every: Some(10), ..layout("") }, 2).await;
    let (ada, first) = (node(&cluster, 0), cluster.leader().unwrap());
    cluster.kill_member(first).await;
    for turn in 0..60 {
        ada.put(format!("/guarded/{turn}"), "x").if_absent().await.unwrap();
    }
    let second = cluster.leader().unwrap();
    until("the log is compacted", async || cluster.compacted(second) > Some(40)).await;
    cluster.restart_member(first).await.unwrap();
    let operator = cluster.operator().await.unwrap();
    until("it is up to date", async || {
        operator.members().await.unwrap().iter().all(|member| member.reachable && member.voter)
    })
    .await;

    // Only what the snapshot brought is left.
    for other in (0..3).filter(|member| *member != first) {
        operator.remove_member(&cluster.member_ids(other)[0]).await.unwrap();
        cluster.kill_member(other).await;
    }
    assert_eq!(operator.members().await.unwrap().len(), 1);
    assert_eq!(read(&ada, "/guarded/0", ReadMode::Safe).await.unwrap(), "x");
    assert!(
        operator.remove_member(&cluster.member_ids(first)[0]).await.unwrap_err().to_string().contains("last member")
    );
}

#[tokio::test]
async fn a_silent_leader_does_not_use_up_the_call_of_a_node_that_is_short_of_cpu() {
    let cluster = start(Layout { members: 3, ..layout("") }, 2).await;
    let (bob, silent) = (node(&cluster, 1), cluster.leader().unwrap());
    bob.put("/guarded/a", "x").await.unwrap();
    cluster.net.isolate(&cluster.member_ids(silent)[0]);
    let stay_late = async {
        loop {
            peer(&bob).session.endpoint.lag().note(Duration::from_secs(1));
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    // The deadline is shorter than such a node's patience with one member.
    tokio::select! {
        biased;
        () = stay_late => {}
        read = bob.get("/guarded/a").safe().timeout(Duration::from_secs(12)).into_future() => assert_eq!(read.unwrap().unwrap().value(), "x"),
    }
}

#[tokio::test]
async fn five_members_outlast_two_and_a_node_remembers_them_when_its_invite_is_dead() {
    let cluster = Cluster::start(Layout { members: 5, ..layout("") }).await.unwrap();
    let mut invite = cluster.token().parse::<amphora::testing::proto::OperatorToken>().unwrap().invite();
    invite.addresses.truncate(1);
    let builder =
        Node::builder(invite.to_string()).player("ada").data(cluster.folder(0)).conditioner(cluster.net.clone());
    let ada = builder.clone().join().await.unwrap();
    ada.put("/guarded/a", "x").await.unwrap();
    ada.leave().await;
    for member in [0, 1] {
        cluster.kill_member(member).await;
    }
    assert_eq!(
        read(&builder.timeout(PATIENCE).join().await.unwrap(), "/guarded/a", ReadMode::Safe).await.unwrap(),
        "x"
    );
}

#[tokio::test]
async fn play_goes_on_while_the_directory_is_down_and_resumes_in_full_when_it_returns() {
    let cluster = start(layout(""), 4).await;
    let (ada, brief) = (node(&cluster, 1), Duration::from_secs(1));
    cluster.kill_member(0).await;
    cluster.kill(0).await;
    until("it is missed", async || !ada.status().directory_up).await;
    ada.put("/a", "no leader at all").at(1.0, 1.0).safe().await.unwrap();
    assert!(ada.status().connected && read(&node(&cluster, 2), "/a", ReadMode::Safe).await.is_some());
    for refused in
        [ada.put("/guarded/a", "x").timeout(brief).await.err(), cluster.builder().timeout(brief).join().await.err()]
    {
        assert!(
            matches!(&refused, Some(Error::Unavailable(why)) if why.contains("the directory is down")),
            "{refused:?}"
        );
    }

    cluster.restart_member(0).await.unwrap();
    ada.put("/guarded/b", "x").await.unwrap();
    cluster.join(Position::new(1.0, 1.0)).await.unwrap();
    settle(&cluster).await;
    all_read(&cluster, "/a", Some("no leader at all")).await;
}

#[tokio::test]
async fn world_time_never_goes_back_and_passes_while_the_world_is_off() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 1).await;
    let ada = node(&cluster, 0);
    ada.put("/hour", "x").ttl(Duration::from_secs(3600)).safe().await.unwrap();
    let mut before = ada.now();
    for (error, expired) in [(-600, false), (7200, true)] {
        cluster.leave(0).await;
        cluster.kill_member(0).await;
        cluster.member_clock(0).set_error(error);
        cluster.restart_member(0).await.unwrap();
        let ada = cluster.restart(0).await.unwrap();
        assert!(ada.now() > std::mem::replace(&mut before, ada.now()));
        assert_eq!(read(&ada, "/hour", ReadMode::Safe).await.is_none(), expired);
    }
}

#[tokio::test]
async fn a_member_that_was_removed_while_down_is_told_so() {
    let cluster = Cluster::start(Layout { members: 3, ..layout("") }).await.unwrap();
    let (operator, id) = (cluster.operator().await.unwrap(), cluster.member_ids(2).remove(0));
    cluster.kill_member(2).await;
    operator.remove_member(&id).await.unwrap();
    assert!(cluster.restart_member(2).await.unwrap_err().to_string().contains("was removed"));
}

#[tokio::test]
async fn a_join_outside_the_map_claims_no_name() {
    let cluster = Cluster::start(layout("")).await.unwrap();
    let refused = cluster.builder().player("ada").key([1; 32]).at(5000.0, 1.0).join().await;
    assert!(matches!(refused, Err(amphora::Error::BadRequest(_))), "{refused:?}");
    cluster.builder().player("ada").key([2; 32]).join().await.unwrap();
}

#[tokio::test]
async fn a_member_picks_a_port_that_the_system_gives_to_nobody_while_it_is_down() {
    let cluster = start(layout(""), 0).await;
    let invite = cluster.token().parse::<amphora::testing::proto::OperatorToken>().unwrap().invite();
    let address: std::net::SocketAddr = invite.addresses[0].parse().unwrap();
    assert!((20_000..25_000).contains(&address.port()), "{address}");
}

#[tokio::test]
async fn a_member_gets_its_port_back_after_a_dial_that_was_given_up_as_it_started() {
    let cluster = start(layout(""), 0).await;
    cluster.kill_member(0).await;
    // Its first packet goes nowhere, and QUIC repeats it only after a second. So the member first hears of it as it closes.
    let mut dial = Box::pin(cluster.builder().join());
    assert!(tokio::time::timeout(Duration::from_millis(100), &mut dial).await.is_err());
    cluster.restart_member(0).await.unwrap();
    drop(dial);
    cluster.join(Position::default()).await.unwrap();
    cluster.kill_member(0).await;
    cluster.restart_member(0).await.unwrap();
}

#[tokio::test]
async fn every_commit_counts_once_when_distant_leaders_are_cut_off_with_entries_in_flight() {
    let cluster = start(Layout { members: 3, ..layout("") }, 1).await;
    let (ada, (writers, turns), commits) = (node(&cluster, 0), (12, 15), std::cell::Cell::new(0));
    cluster.net.set_delay(Duration::from_millis(15), Duration::from_millis(20));
    let write = async |writer: usize| {
        let uri = format!("/guarded/{writer}");
        let mut version = ada.put(&uri, "0").if_absent().timeout(PATIENCE).await.unwrap().version;
        // Each condition fails if the commit before it was lost or applied twice.
        for turn in 1..=turns {
            version = ada.put(&uri, turn.to_string()).if_version(version).timeout(PATIENCE).await.unwrap().version;
            commits.set(commits.get() + 1);
        }
        assert_eq!(ada.get(&uri).safe().timeout(PATIENCE).await.unwrap().unwrap().version(), version);
    };
    let depose = async {
        for share in [1, 2] {
            until("the writers are under way", async || commits.get() >= share * writers * turns / 4).await;
            let Some(leader) = cluster.leader() else { continue };
            // Players still reach it, so it goes on appending entries that no follower gets.
            let others: Vec<_> =
                (0..3).filter(|other| *other != leader).flat_map(|other| cluster.member_ids(other)).collect();
            cluster.net.partition(&cluster.member_ids(leader), &others);
            until("another leads", async || cluster.leader().is_some_and(|now| now != leader)).await;
            cluster.net.heal_cuts();
        }
    };
    tokio::join!(futures::future::join_all((0..writers).map(write)), depose);
}

#[tokio::test(flavor = "multi_thread")]
async fn refusals_leave_the_directory_small_and_its_file_shrinks_when_objects_go() {
    let cluster = start(layout(""), 1).await;
    let (ada, folder) = (node(&cluster, 0), cluster.folder_of(amphora::testing::Machine::Member(0)));
    let size = || std::fs::metadata(folder.join("directory.sqlite")).unwrap().len();
    let uris = |turn| (0..16).map(move |write| format!("/guarded/{turn}/{write}"));
    let value = noise(16_000);
    let fill = |turn| uris(turn).fold(ada.transaction(), |all, uri| all.put(uri, value.clone()).if_absent()).commit();
    fill(0).await.unwrap();
    for _ in 0..80 {
        assert!(matches!(fill(0).await, Err(amphora::Error::Conflict { .. })));
    }
    until("the log is cut", async || size() < 8_000_000).await;
    for turn in 1..80 {
        fill(turn).await.unwrap();
    }
    assert!(size() > 16_000_000);
    for turn in 0..80 {
        uris(turn).fold(ada.transaction(), |all, uri| all.delete(uri)).commit().await.unwrap();
    }
    until("the file has shrunk", async || size() < 8_000_000).await;
}
