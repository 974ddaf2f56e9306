//! Players who hide their addresses, and the relay that carries them.

use amphora::testing::proto::Contact;
use amphora::{Area, LocalWorld};

use crate::*;

/// Neither has any address of the other's, and all that lies between them is relayed.
fn know_nothing_of(hidden: &Node, others: &[Node]) {
    let id = peer(hidden).session.id();
    assert!(hidden.status().address_hidden && hidden.status().addresses.is_empty());
    for other in others.iter().map(peer).filter(|other| other.session.id() != id) {
        let (ledger, world) = (other.placement.ledgers.own(), other.session.world());
        let listed = ledger
            .iter()
            .flat_map(|ledger| &ledger.members)
            .chain(world.map.groups.iter().map(|group| &group.super_peer));
        let known = other.session.endpoint.contact(id);
        assert!(listed.chain([&known]).all(|contact| contact.id != id || contact.addresses.is_empty()));
    }
}

fn has_only_relayed_players(hidden: &Node) {
    let session = &peer(hidden).session;
    let world = session.world();
    let is_trusted = |node| world.members.iter().chain(&world.keepers).any(|contact| contact.id == node);
    let players = session.endpoint.connected().into_iter().filter(|node| !is_trusted(*node)).count();
    assert!(players > 0 && session.endpoint.relayed() == players);
}

async fn play_together(cluster: &Cluster) {
    let players: Vec<_> = cluster.live().into_iter().map(|(_, node)| node).collect();
    for (writer, watcher) in players.iter().zip(players.iter().cycle().skip(1)) {
        let uri = format!("/from/{}", writer.status().player);
        let mut mirror = Mirror::of(watcher.watch_prefix(&uri).within(Area::around(500.0, 500.0, 9.0))).await;
        writer.put(&uri, "x").at(500.0, 500.0).safe().await.unwrap();
        mirror.comes_to(&[(&uri, "x")]).await;
    }
    players[0].put("/map", noise(100_000)).safe().await.unwrap();
    assert!(read(&players[1], "/map", ReadMode::Fast).await == Some(noise(100_000)));
    settle(cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hidden_player_plays_among_others_and_cannot_be_lured_into_dialling_one() {
    let cluster = Cluster::start(Layout { keeper: true, ..layout("") }).await.unwrap();
    let hidden = node(&cluster, cluster.join_with(|builder| builder.hide_address(true)).await.unwrap());
    cluster.join_all([Position::new(500.0, 500.0); 2]).await.unwrap();
    settle(&cluster).await;
    play_together(&cluster).await;
    know_nothing_of(&hidden, &[node(&cluster, 1), node(&cluster, 2), cluster.keepers().remove(0)]);
    has_only_relayed_players(&hidden);

    let (lure, endpoint) = (std::net::UdpSocket::bind("127.0.0.1:0").unwrap(), &peer(&hidden).session.endpoint);
    for id in
        [peer(&cluster.keepers()[0]).session.id(), peer(&node(&cluster, 1)).session.id(), Keypair::generate().id()]
    {
        endpoint.learn(&Contact { id, addresses: vec![lure.local_addr().unwrap().to_string()] });
        endpoint.disconnect(id).await;
        let _ = endpoint.connect(id).await;
    }
    lure.set_nonblocking(true).unwrap();
    assert_eq!(lure.recv(&mut [0; 2000]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    is_refused(
        cluster.builder().hide_address(true).advertise("example.org:1").join().await,
        "bad_request",
        "advertise",
    );
    is_refused(cluster.builder().hide_address(true).keeper(&cluster.token()).join().await, "bad_request", "keeper");
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_world_that_hides_addresses_groups_split_and_pass_on_with_no_keeper() {
    let cluster = start(layout("hide_addresses = true\ngroup_size = 3"), 5).await;
    play_together(&cluster).await;
    cluster.leave(0).await;
    settle(&cluster).await;
    all_read(&cluster, "/from/p0", Some("x")).await;
    let players: Vec<_> = cluster.live().into_iter().map(|(_, node)| node).collect();
    for hidden in &players {
        know_nothing_of(hidden, &players);
        has_only_relayed_players(hidden);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_relay_carries_no_more_than_its_budget_and_small_calls_pass_a_large_one() {
    const BUDGET: u64 = 200_000;
    let world =
        LocalWorld::builder().keeper(false).world("hide_addresses = true".parse().unwrap()).relay_budget(BUDGET);
    let (world, began) = (world.start().await.unwrap(), std::time::Instant::now());
    let mut players = Vec::new();
    for _ in 0..3 {
        players.push(world.node().join().await.unwrap());
    }
    let small = async {
        for _ in 0..5 {
            players[1].put("/small", "x").safe().await.unwrap();
        }
        players[1].transaction().put("/guarded/a", "x").commit().await.unwrap();
    };
    let mut large = std::pin::pin!(players[0].put("/map", noise(600_000)).safe().into_future());
    tokio::select! { () = small => {}, _ = &mut large => panic!("the large value was not held back") }
    large.await.unwrap();
    let received: u64 = players.iter().map(|player| player.stats().traffic[&Purpose::Large].received).sum();
    assert!(
        (600_000.0..=BUDGET as f64 * 1.1 * began.elapsed().as_secs_f64()).contains(&(received as f64)),
        "{received}"
    );
}
