//! Large values and the content store.

use amphora::hooks::{self, Lie};
use amphora::testing::proto::NameKey;
use amphora::{Error, limits};
use tokio::io::AsyncWriteExt;

use crate::*;

const SEGMENT: usize = amphora::testing::proto::limits::SEGMENT_BYTES;

fn noise(size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().update(&size.to_be_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into()
}

fn segments(cluster: &Cluster) -> u64 {
    cluster.live().iter().map(|(_, node)| node.stats().segments).sum()
}

async fn range(download: &amphora::Download, range: std::ops::Range<usize>) -> Vec<u8> {
    futures::TryStreamExt::try_collect::<Vec<_>>(download.read(range.start as u64..range.end as u64))
        .await
        .unwrap()
        .concat()
}

#[tokio::test]
async fn values_at_every_boundary_come_back_exactly_under_every_kind_of_name() {
    let cluster = start(layout("replicas = 2"), 3).await;
    let (ada, inline) = (node(&cluster, 0), limits::INLINE_BYTES);
    for size in [
        0,
        1,
        inline - 1,
        inline,
        inline + 1,
        SEGMENT - 1,
        SEGMENT,
        SEGMENT + 1,
        2 * SEGMENT - 1,
        2 * SEGMENT,
        2 * SEGMENT + 1,
    ] {
        for (uri, reader) in [("/plain", 1), ("/guarded/a", 2), ("/players/p0/save/a", 0)] {
            ada.put(uri, noise(size)).safe().await.unwrap();
            assert!(
                read(&node(&cluster, reader), uri, ReadMode::Safe).await.unwrap() == noise(size),
                "{size} bytes at {uri}"
            );
            ada.upload(uri, std::io::Cursor::new(noise(size)), None).safe().await.unwrap();
            assert!(
                read(&node(&cluster, reader), uri, ReadMode::Safe).await.unwrap() == noise(size),
                "{size} streamed bytes at {uri}"
            );
        }
    }
    assert_eq!(ada.list("/").all().await.unwrap().len(), 3, "segments are not listed");
}

#[tokio::test]
async fn a_value_past_the_limit_or_shorter_than_promised_is_refused() {
    let cluster = start(layout(""), 1).await;
    let ada = node(&cluster, 0);
    assert!(
        matches!(ada.upload("/a", tokio::io::repeat(0), Some(limits::VALUE_BYTES + 1)).await, Err(Error::TooLarge(why)) if why.contains("4 GiB"))
    );
    assert_eq!(ada.stats().stored_bytes, 0);
    for size in [10, SEGMENT + 10] {
        assert!(matches!(
            ada.upload("/a", std::io::Cursor::new(noise(size)), Some(size as u64 + 1)).await,
            Err(Error::BadRequest(_))
        ));
    }
    assert_eq!(read(&ada, "/a", ReadMode::Safe).await, None);
}

#[tokio::test]
async fn ranges_work_across_index_segments_and_a_download_survives_its_holders_deaths() {
    let cluster = start(layout("replicas = 3"), 5).await;
    let value = noise(129 * SEGMENT + 5);
    node(&cluster, 0).put("/map", value.clone()).safe().await.unwrap();
    let operator = cluster.operator().await.unwrap();
    let download = operator.node().get("/map").open().await.unwrap().unwrap();
    for part in [0..1, SEGMENT - 1..SEGMENT + 1, 128 * SEGMENT - 3..129 * SEGMENT + 5, 7..7] {
        assert!(range(&download, part.clone()).await == value[part]);
    }
    assert!(range(&download, value.len() - 1..value.len() + 9).await == value[value.len() - 1..]);

    settle(&cluster).await;
    let mut pieces = download.read(..);
    let mut received = pieces.next().await.unwrap().unwrap().to_vec();
    tokio::join!(cluster.kill(1), cluster.kill(2));
    while let Some(piece) = pieces.next().await {
        received.extend(piece.unwrap());
    }
    assert!(received == value);
}

#[tokio::test]
async fn when_a_writer_dies_halfway_the_previous_value_is_whole_and_the_space_comes_back() {
    let cluster = start(layout("upload_timeout = 2"), 3).await;
    let (ada, previous) = (node(&cluster, 0), noise(2 * SEGMENT));
    ada.put("/map", noise(SEGMENT)).safe().await.unwrap();
    ada.put("/map", previous.clone()).safe().await.unwrap();
    let (mut source, reader) = tokio::io::duplex(SEGMENT);
    let upload = tokio::spawn(node(&cluster, 2).upload("/map", reader, None).timeout(PATIENCE).into_future());
    source.write_all(&noise(4 * SEGMENT)).await.unwrap();
    let held = async |node: &Node| {
        peer(node)
            .inspector()
            .holdings()
            .await
            .unwrap()
            .iter()
            .filter(|held| held.name.upload_parts().is_some_and(|(.., index)| index.is_some()))
            .count()
    };
    until("the replaced value goes, while the running upload's lease keeps its segments", async || {
        held(&ada).await == 2 + 4 && segments(&cluster) == 3 * 7
    })
    .await;

    cluster.kill(2).await;
    assert!(upload.await.unwrap().is_err());
    assert!(read(&node(&cluster, 1), "/map", ReadMode::Safe).await.unwrap() == previous);
    until("the space comes back", async || segments(&cluster) == 2 * 2).await;
    assert!(read(&ada, "/map", ReadMode::Safe).await.unwrap() == previous);
}

#[tokio::test]
async fn a_liar_s_segment_and_a_corrupt_cache_block_are_fetched_again_from_elsewhere() {
    let cluster = start(Layout { disk: true, ..layout("replicas = 2") }, 5).await;
    let value = noise(16 * SEGMENT);
    node(&cluster, 0).put("/map", value.clone()).safe().await.unwrap();
    settle(&cluster).await;
    let (holders, others): (Vec<_>, Vec<_>) = (0..5).partition(|player| node(&cluster, *player).stats().segments > 0);
    let reader = others[0];
    let download = node(&cluster, reader).get("/map").open().await.unwrap().unwrap();
    (0..5)
        .filter(|player| *player != holders[0])
        .for_each(|liar| hooks::set_lie(&node(&cluster, liar), Some(Lie::Forge)));
    assert!(range(&download, 0..value.len()).await == value);
    assert!(!node(&cluster, reader).stats().forged.is_empty());

    let cache = cluster.folder(reader).join("cache");
    let mut log = std::fs::read(&cache).unwrap();
    log[3 * SEGMENT + 9] ^= 1;
    std::fs::write(&cache, log).unwrap();
    let before = node(&cluster, reader).stats().cache_hits;
    assert!(range(&download, 0..value.len()).await == value);
    assert_eq!(node(&cluster, reader).stats().cache_hits - before, 15);
}

#[tokio::test]
async fn a_crowd_that_fetches_one_value_at_once_costs_its_holders_one_copy() {
    let cluster = start(layout("replicas = 2"), 8).await;
    let value = noise(6 * SEGMENT);
    node(&cluster, 0).put("/map", value.clone()).safe().await.unwrap();
    settle(&cluster).await;
    let nodes = cluster.live();
    let fetched =
        futures::future::join_all(nodes.iter().chain(&nodes).map(|(_, node)| read(node, "/map", ReadMode::Fast))).await;
    assert!(fetched.iter().all(|fetched| *fetched == Some(value.clone())));
    assert_eq!(
        nodes.iter().map(|(_, node)| peer(node).serving.segment_bytes_served()).sum::<u64>(),
        value.len() as u64
    );
}

#[tokio::test]
async fn a_leave_finishes_a_large_save_that_is_under_way() {
    let cluster = start(layout(""), 3).await;
    let (ada, value) = (node(&cluster, 1), Bytes::from(vec![7; 3 << 20]));
    let save = ada.put("/guarded/save", value.clone());
    tokio::join!(biased; save, ada.leave()).0.unwrap();
    assert!(read(&node(&cluster, 0), "/guarded/save", ReadMode::Safe).await.unwrap() == value);
}

#[tokio::test]
async fn a_read_into_memory_is_bounded_and_a_group_alone_takes_a_small_stream() {
    let cluster = start(layout(""), 1).await;
    let ada = node(&cluster, 0);
    ada.put("/a", vec![7; 100_000]).await.unwrap();
    assert!(matches!(ada.get("/a").max_size(99_999).await, Err(Error::TooLarge(why)) if why.contains("max_size")));
    assert!(ada.get("/a").max_size(100_000).await.unwrap().is_some());
    let stream = |size| ada.upload("/b", std::io::Cursor::new(vec![7; size]), None).only(amphora::Tier::Group);
    stream(16 << 10).await.unwrap();
    assert!(matches!(stream((16 << 10) + 1).await, Err(Error::TooLarge(_))));
}
