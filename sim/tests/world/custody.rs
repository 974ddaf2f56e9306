//! Guarded objects are as safe at every size, and none holds up another.

use amphora::Error;
use amphora::testing::proto::NameKey;
use amphora::testing::proto::wire::directory_client::DirectoryClient;

use crate::*;

#[test]
fn guarded_values_of_every_size_outlive_their_players_with_no_keeper() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        let values = [1000, 20_000, 600_000].map(|size| (format!("/guarded/{size}"), noise(size)));
        for (uri, value) in &values {
            assert!(node(&cluster, 0).put(uri, value.clone()).await.unwrap().kept);
        }
        futures::future::join_all((0..3).map(|player| cluster.leave(player))).await;
        cluster.kill_member(0).await;
        cluster.restart_member(0).await.unwrap();
        let later = node(&cluster, cluster.join(Position::new(1.0, 1.0)).await.unwrap());
        for (uri, value) in &values {
            assert!(read(&later, uri, ReadMode::Safe).await.as_ref() == Some(value), "{uri}");
        }
    });
}

#[test]
fn the_uploader_of_a_value_that_it_has_given_away_cannot_spoil_it() {
    simulate(seed(), async {
        let cluster = start(layout(""), 3).await;
        let (ada, bob, value) = (node(&cluster, 0), node(&cluster, 1), noise(20_000));
        ada.put("/guarded/gift", value.clone()).owner("p1").await.unwrap();
        settle(&cluster).await;
        let held = peer(&ada)
            .inspector()
            .holdings()
            .await
            .unwrap()
            .into_iter()
            .find(|held| held.name.upload_parts().is_some())
            .unwrap();
        let deadline = tokio::time::Instant::now() + PATIENCE;
        let segment =
            peer(&ada).calls.reader.newest_in_overlay(held.name.clone(), true, deadline).await.unwrap().unwrap();
        let forge = async |content: Option<&'static str>, expires| {
            let (version, metadata) =
                (Some(peer(&ada).calls.signing.stamp(None).into()), segment.header().metadata.clone());
            let header = wire::Header { version, metadata, expires, ..Default::default() };
            peer(&ada)
                .calls
                .signing
                .sign(Draft::new(held.name.clone(), header, content.map(Bytes::from)))
                .await
                .unwrap()
        };
        for (_, holder) in cluster.live() {
            for ending in [forge(None, 0).await, forge(Some(""), 1).await] {
                assert!(matches!(push(&ada, &holder, &ending).await, Err(Error::Forbidden(_))));
            }
            push(&ada, &holder, &forge(Some("spoilt"), 0).await).await.unwrap();
        }
        assert!(read(&bob, "/guarded/gift", ReadMode::Fast).await == Some(value));
    });
}

#[test]
fn the_directory_counts_segments_against_the_quota_and_frees_those_that_are_replaced() {
    simulate(seed(), async {
        let cluster = start(layout("stored_bytes = 1000000"), 2).await;
        let ada = node(&cluster, 0);
        ada.put("/guarded/save", noise(300_000)).await.unwrap();
        let held = peer(&ada).inspector().holdings().await.unwrap();
        let segment = &held.iter().find(|held| held.name.upload_parts().is_some()).unwrap().name;
        let is_kept = async || {
            let fetch = |mut client: DirectoryClient<_>| async move {
                client.fetch(wire::FetchRequest { name: segment.key() }).await
            };
            peer(&ada).session.directory.ask(PATIENCE, fetch).await.unwrap().content.is_some()
        };
        assert!(is_kept().await);
        ada.put("/guarded/save", "small").await.unwrap();
        assert!(!is_kept().await);

        // Holders count these too, so the directory is shown to by a transaction, which asks only it.
        ada.put("/guarded/save", noise(600_000)).await.unwrap();
        let small = |turn| {
            (0..15).fold(ada.transaction(), |all, n| all.put(format!("/guarded/{turn}/{n}"), noise(16_000))).commit()
        };
        small(0).await.unwrap();
        assert!(matches!(small(1).await, Err(Error::StoreFull(_))));
    });
}

#[test]
fn a_guarded_write_reaches_holders_at_which_its_writer_has_filled_its_quota() {
    simulate(seed(), async {
        let cluster = start(layout("stored_bytes = 100000"), 3).await;
        let ada = node(&cluster, 0);
        ada.put("/guarded/mine", "old").await.unwrap();
        for junk in 0.. {
            if ada.put(format!("/junk/{junk}"), vec![0; 2000]).safe().await.is_err() {
                break;
            }
        }
        let new = "n".repeat(15_000);
        ada.put("/guarded/mine", new.clone()).await.unwrap();
        for player in 1..3 {
            until("it has spread", async || {
                read(&node(&cluster, player), "/guarded/mine", ReadMode::Fast).await.unwrap() == new
            })
            .await;
        }
    });
}

#[test]
fn a_guarded_write_that_no_holder_has_room_for_leaves_nothing_stale() {
    simulate(seed(), async {
        let cluster = Cluster::start(layout("")).await.unwrap();
        for _ in 0..3 {
            cluster.join_with(|builder| builder.space(10_000)).await.unwrap();
        }
        settle(&cluster).await;
        let (ada, bob, new) = (node(&cluster, 0), node(&cluster, 1), "n".repeat(15_000));
        ada.put("/guarded/mine", "old").await.unwrap();
        settle(&cluster).await;
        ada.put("/guarded/mine", new.clone()).await.unwrap();
        until("fast reads give it", async || read(&bob, "/guarded/mine", ReadMode::Fast).await.unwrap() == new).await;
    });
}

#[test]
fn a_value_of_many_segments_is_freed_a_few_at_a_time_until_all_its_quota_is_back() {
    simulate(seed(), async {
        let cluster = start(layout("stored_bytes = 9000000"), 1).await;
        let ada = node(&cluster, 0);
        ada.put("/guarded/save", noise(8_000_000)).await.unwrap();
        ada.delete("/guarded/save").await.unwrap();
        for turn in 0..35 {
            let fill = || {
                (0..15)
                    .fold(ada.transaction(), |all, n| all.put(format!("/guarded/{turn}/{n}"), vec![0; 16_000]))
                    .commit()
            };
            until("there is room", async || fill().await.is_ok()).await;
        }
    });
}
