//! Upload budgets and metered connections.

use amphora::{Error, Role};

use crate::*;

fn copies(node: &Node) -> u64 {
    let stats = node.stats();
    stats.group_copies + stats.overlay_copies + stats.segments
}

#[tokio::test(flavor = "multi_thread")]
async fn a_budget_caps_what_a_node_sends_and_can_be_lifted() {
    let cluster = start(layout("replicas = 3"), 3).await;
    let ada = node(&cluster, cluster.join_with(|builder| builder.upload_budget(60_000)).await.unwrap());
    let total = || ada.stats().traffic.values().map(|flow| flow.sent).sum::<u64>();
    let (before, began) = (total(), std::time::Instant::now());
    let playing = async {
        while sent(&ada, Purpose::Large) < 200_000 {
            ada.put("/marker", "x").safe().await.unwrap();
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        let (sent, allowed) = (total() - before, 60_000.0 * began.elapsed().as_secs_f64());
        assert!(sent as f64 <= allowed, "{sent} bytes where {allowed} were allowed");
        ada.set_upload_budget(None).unwrap();
    };
    // At the budget, this would take three minutes.
    let storing = tokio::time::timeout(PATIENCE, ada.put("/map", noise(10_000_000)).safe());
    tokio::join!(storing, playing).0.unwrap().unwrap();

    assert!(matches!(ada.set_upload_budget(Some(60)), Err(Error::BadRequest(_))));
    assert_eq!(ada.status().upload_budget, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_becomes_metered_hands_over_its_group_and_its_copies_and_takes_a_share_again() {
    let cluster = start(layout("replicas = 1"), 3).await;
    let (ada, names) = (node(&cluster, 0), (0..30).map(|n| format!("/thing/{n}")));
    for uri in names.clone() {
        ada.put(uri, "x").at(500.0, 500.0).safe().await.unwrap();
    }
    ada.put("/map", noise(2_000_000)).safe().await.unwrap();
    assert!(ada.status().role == Role::SuperPeer && copies(&ada) > 0);

    ada.set_metered(true).unwrap();
    until("it holds and leads nothing", async || copies(&ada) == 0 && ada.status().role == Role::Peer).await;
    settle(&cluster).await;
    ada.put("/own", "y").at(500.0, 500.0).safe().await.unwrap();
    for uri in names {
        all_read(&cluster, &uri, Some("x")).await;
    }
    assert_eq!(read(&ada, "/map", ReadMode::Safe).await.unwrap(), noise(2_000_000));
    let map = ada.map().await.unwrap();
    let metered: Vec<_> = map.groups[0].players.iter().filter(|player| player.metered).collect();
    assert_eq!((copies(&ada), metered.len(), &metered[0].player[..]), (0, 1, "p0"));

    ada.set_metered(false).unwrap();
    until("it holds its share", async || copies(&ada) > 0).await;
    settle(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn metered_players_play_on_their_keeper_and_lead_until_someone_else_can() {
    let cluster = Cluster::start(Layout { keeper: true, ..layout("") }).await.unwrap();
    for _ in 0..2 {
        cluster.join_with(|builder| builder.at(500.0, 500.0).metered(true)).await.unwrap();
    }
    settle(&cluster).await;
    let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
    let mut nearby = Mirror::of(bob.watch_area(amphora::Area::around_me(50.0))).await;
    assert!(ada.put("/safe", "1").at(500.0, 500.0).safe().await.unwrap().durable);
    ada.put("/fast", "2").at(500.0, 500.0).await.unwrap();
    nearby.comes_to(&[("/safe", "1"), ("/fast", "2")]).await;
    all_read(&cluster, "/safe", Some("1")).await;
    assert_eq!((ada.status().role, copies(&ada), copies(&bob)), (Role::SuperPeer, 0, 0));
    assert!(matches!(cluster.keepers()[0].set_metered(true), Err(Error::BadRequest(_))));

    let cy = node(&cluster, cluster.join(Position::new(500.0, 500.0)).await.unwrap());
    until("the newcomer leads", async || cy.status().role == Role::SuperPeer).await;
    settle(&cluster).await;
    all_read(&cluster, "/fast", Some("2")).await;
}
