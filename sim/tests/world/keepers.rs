//! What keepers answer for the players, and how many connections each of them has.

use amphora::Change;
use futures::future::try_join_all;

use crate::*;

async fn keeper(cluster: &Cluster, options: impl FnOnce(amphora::NodeBuilder) -> amphora::NodeBuilder) -> Node {
    options(cluster.builder().keeper(&cluster.token())).join().await.unwrap()
}

async fn write_many(node: &Node, count: usize) -> Vec<amphora::Written> {
    try_join_all((0..count).map(|index| node.put(format!("/shelf/{index}"), "x").safe().into_future())).await.unwrap()
}

#[test]
fn keepers_answer_for_a_scattered_prefix_and_the_players_do_when_none_can() {
    simulate(seed(), async {
        let cluster = start(Layout { keeper: true, ..layout("replicas = 3") }, 6).await;
        let (ada, bob, keeper) = (node(&cluster, 0), node(&cluster, 1), cluster.keepers().remove(0));
        write_many(&ada, 200).await;
        settle(&cluster).await;
        let later = craft(&ada, "/shelf/later", "x", Default::default()).await;
        let keeper_id = keeper.status().node;
        let mut watch = bob.watch_prefix("/shelf").await.unwrap();
        let mut snapshot = 0;
        while let Some(Change::Put { .. }) = watch.next().await {
            snapshot += 1;
        }
        assert_eq!((snapshot, bob.list("/shelf").all().await.unwrap().len()), (200, 200));

        // Cut off from the other players, Bob still has a list's names and a watch's changes.
        let others: Vec<_> = (2..6).map(|player| cluster.id(player)).collect();
        cluster.net.partition(&[cluster.id(1)], &others);
        assert!(bob.list("/nothing").timeout(Duration::from_secs(2)).await.unwrap().objects.is_empty());
        push(&ada, &keeper, &later).await.unwrap();
        let heard = tokio::time::timeout(PATIENCE, watch.next()).await.unwrap();
        assert!(matches!(&heard, Some(Change::Put { info, .. }) if info.name() == later.name()), "{heard:?}");
        cluster.net.heal();
        settle(&cluster).await;

        cluster.net.isolate(&keeper_id);
        assert_eq!(bob.list("/shelf").all().await.unwrap().len(), 201);
    });
}

#[test]
fn keepers_that_a_player_has_not_dialled_hold_its_writes_and_one_that_leaves_loses_its_seats() {
    simulate(seed(), async {
        let cluster = Cluster::start(layout("replicas = 2")).await.unwrap();
        let mut keepers = Vec::new();
        for _ in 0..7 {
            keepers.push(keeper(&cluster, |builder| builder).await);
        }
        let ada = cluster.builder().metered(true).join().await.unwrap();
        assert_eq!(ada.stats().neighbours, 7);
        assert!(write_many(&ada, 60).await.iter().all(|written| written.kept));
        for leaver in keepers.drain(..4) {
            leaver.leave().await;
        }
        until("only the rest have seats", async || ada.stats().neighbours == 3).await;
        assert_eq!(ada.list("/shelf").all().await.unwrap().len(), 60);
    });
}

#[test]
fn a_full_keeper_tells_a_player_why_and_still_takes_its_operator() {
    simulate(seed(), async {
        let cluster = start(layout(""), 1).await;
        // The directory has the one connection. The keeper itself dials those who hold, so Ada holds nothing.
        let full = keeper(&cluster, |builder| builder.connections(1)).await;
        let (id, ada) = (peer(&full).session.id(), cluster.builder().metered(true).join().await.unwrap());
        is_refused(peer(&ada).session.endpoint.connect(id).await, "unavailable", "at its limit of 1 connections");
        peer(cluster.operator().await.unwrap().node()).session.endpoint.connect(id).await.unwrap();
        is_refused(cluster.builder().connections(0).join().await, "bad_request", "at least 1");
    });
}

#[test]
fn a_connection_closes_once_its_last_stream_has_ended() {
    simulate(seed(), async {
        let cluster = start(layout(""), 1).await;
        // They hold nothing, so they have no business with each other.
        let idler = async || cluster.builder().metered(true).join().await.unwrap();
        let (ada, bob) = (idler().await, idler().await);
        let (near, far) = (&peer(&ada).session.endpoint, &peer(&bob).session.endpoint);
        near.learn(&far.contact(far.id()));
        let (channel, end) = near.own_channel(far.id(), amphora_net::Lane::Play).await.unwrap();
        let probe = wire::Requests { requests: vec![wire::Request::default()] };
        let mut client = wire::holder_client::HolderClient::new(channel);
        client.exchange(futures::stream::iter([probe])).await.unwrap().into_inner().message().await.unwrap();
        assert!(far.is_connected(near.id()));
        drop(end);
        until("it has closed", async || !near.is_connected(far.id()) && !far.is_connected(near.id())).await;
    });
}
