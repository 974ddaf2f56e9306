//! Restarts, full disks and corrupt records.

use std::sync::Arc;

use amphora::Error;
use amphora::testing::store::SqliteStore;
use amphora::testing::{Health, Machine, with_store};

use crate::*;

async fn with_own_store(others: usize) -> (Cluster, Node, Arc<SqliteStore>) {
    let cluster = Cluster::start(layout("")).await.unwrap();
    let store = Arc::new(SqliteStore::open(&cluster.folder(0).with_extension("sqlite")).unwrap());
    cluster.join_with(|builder| with_store(builder, store.clone())).await.unwrap();
    cluster.join_all(vec![Position::new(500.0, 500.0); others]).await.unwrap();
    settle(&cluster).await;
    let ada = node(&cluster, 0);
    (cluster, ada, store)
}

#[tokio::test]
async fn a_node_returns_as_itself_and_is_sent_only_what_it_missed() {
    let cluster = start(Layout { disk: true, ..layout("") }, 3).await;
    let (ada, id) = (node(&cluster, 0), cluster.id(2));
    futures::future::try_join_all(
        (0..400).map(|object| ada.put(format!("/{object}"), vec![1; 4000]).safe().into_future()),
    )
    .await
    .unwrap();
    settle(&cluster).await;
    cluster.leave(2).await;
    settle(&cluster).await;
    for object in 395..405 {
        ada.put(format!("/{object}"), vec![2; 4000]).safe().await.unwrap();
    }
    let before = cluster.net.traffic(&id).received;
    let returned = cluster.restart(2).await.unwrap();
    settle(&cluster).await;
    assert_eq!(
        (returned.status().node, returned.stats().overlay_copies, returned.stats().repaired),
        (id.clone(), 405, 20)
    );
    assert!(cluster.net.traffic(&id).received - before < 400 * 4000 / 4);
}

#[tokio::test]
async fn when_the_disk_fills_during_a_save_it_is_an_error_and_the_previous_value_is_whole() {
    let (_cluster, ada, store) = with_own_store(0).await;
    ada.put("/save", "previous").safe().await.unwrap();
    store.limit_growth(600_000).unwrap();
    let large = ada.put("/save", vec![7; 2_000_000]).safe().await;
    store.limit_growth(0).unwrap();
    for full in [large, ada.put("/save", vec![7; 16_000]).safe().await] {
        assert_eq!(full, Err(Error::StoreFull("the disk is full".into())));
    }
    for mode in MODES {
        assert_eq!(read(&ada, "/save", mode).await.unwrap(), "previous");
    }
}

#[tokio::test]
async fn a_peer_keeps_to_the_space_that_it_offers_and_a_deletion_makes_room() {
    let cluster = Cluster::start(layout("")).await.unwrap();
    let ada = node(&cluster, cluster.join_with(|builder| builder.space(50_000)).await.unwrap());
    let put = async |uri| ada.put(uri, vec![0; 10_000]).await;
    assert!(put("/1").await.is_ok() && put("/2").await.is_ok());
    assert!(matches!(put("/3").await, Err(Error::StoreFull(why)) if why.contains("50000 bytes of space")));
    assert!(ada.stats().stored_bytes <= 50_000 && read(&ada, "/3", ReadMode::Safe).await.is_none());
    ada.delete("/1").await.unwrap();
    put("/3").await.unwrap();
}

#[tokio::test]
async fn a_corrupt_record_is_mended_from_other_holders() {
    let (cluster, ada, _store) = with_own_store(2).await;
    ada.put("/a", "precious").safe().await.unwrap();
    settle(&cluster).await;
    assert_eq!(cluster.disk(Machine::Player(0)).corrupt(b"precious").unwrap(), 2);
    all_read(&cluster, "/a", Some("precious")).await;
    settle(&cluster).await;
    assert_eq!(cluster.disk(Machine::Player(0)).corrupt(b"precious").unwrap(), 2);
}

#[tokio::test]
async fn a_corrupt_record_with_no_other_holder_is_an_error_and_can_be_replaced() {
    let (cluster, ada, _store) = with_own_store(0).await;
    ada.put("/a", "precious").safe().await.unwrap();
    cluster.disk(Machine::Player(0)).corrupt(b"precious").unwrap();
    for mode in MODES {
        assert!(ada.get("/a").mode(mode).await.unwrap_err().to_string().contains("is corrupt"));
    }
    ada.put("/a", "new").safe().await.unwrap();
    all_read(&cluster, "/a", Some("new")).await;
}

#[tokio::test]
async fn a_keeper_whose_disk_fails_says_so_keeps_nothing_and_recovers() {
    let cluster = start(Layout { keeper: true, ..layout("") }, 3).await;
    let (ada, keeper, disk) = (node(&cluster, 0), cluster.keepers().remove(0), cluster.disk(Machine::Member(0)));
    ada.put("/house", "monday").safe().await.unwrap();
    disk.set(Health::Failing);
    assert!(!ada.put("/house", "tuesday").safe().await.unwrap().kept);
    until("it has tried", async || keeper.status().store_fault.is_some()).await;
    assert_eq!(read(&keeper, "/house", ReadMode::Fast).await.unwrap(), "tuesday");
    assert!(keeper.status().store_fault.unwrap().contains("input/output error"));
    disk.set(Health::Sound);
    until("it is healthy", async || keeper.status().store_fault.is_none()).await;
    settle(&cluster).await;
}

#[cfg(feature = "rocksdb")]
#[tokio::test]
async fn a_node_on_rocksdb_returns_with_what_it_held() {
    let cluster = Cluster::start(Layout { disk: true, ..layout("") }).await.unwrap();
    let ada = node(&cluster, cluster.join_with(|builder| builder.store(amphora::StoreKind::RocksDb)).await.unwrap());
    let large = Bytes::from(vec![7; 300_000]);
    ada.put("/chest", "gold").at(1.0, 1.0).safe().await.unwrap();
    ada.put("/map", large.clone()).safe().await.unwrap();
    cluster.leave(0).await;
    assert!(cluster.folder(0).join("objects.rocksdb").is_dir());
    let ada = cluster.restart(0).await.unwrap();
    settle(&cluster).await;
    all_read(&cluster, "/chest", Some("gold")).await;
    assert!(read(&ada, "/map", ReadMode::Safe).await.unwrap() == large);
    assert_eq!(ada.list_area(amphora::Area::around(0.0, 0.0, 5.0)).await.unwrap().objects.len(), 1);
}
