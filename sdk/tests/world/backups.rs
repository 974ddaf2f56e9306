//! Export and import.

use amphora::{Area, Directory, Error, LocalWorld};

use crate::*;

#[tokio::test]
async fn a_backup_carries_the_whole_world_to_a_new_directory() {
    let (cluster, folder) = (
        start(layout("name = 'old'\nreplicas = 2\n[[rule]]\nprefix = '/news'\nwrite = 'studio'"), 4).await,
        tempfile::tempdir().unwrap(),
    );
    let (ada, backup, data) = (node(&cluster, 0), folder.path().join("backup"), folder.path().join("new"));
    let large = Bytes::from(vec![7; 600_000]);
    futures::future::try_join_all(
        (0..700).map(|object| ada.put(format!("/players/p0/{object}"), "x").safe().into_future()),
    )
    .await
    .unwrap();
    let chest = ada.put("/chest", "gold").at(1.0, 2.0).ttl(Duration::from_secs(3600)).safe().await.unwrap().version;
    ada.put("/map", large.clone()).safe().await.unwrap();
    let save = ada.put("/players/p0/save/game", large.clone()).await.unwrap().version;
    ada.delete("/players/p0/0").safe().await.unwrap();
    let operator = cluster.operator().await.unwrap();
    operator.ban_in_advance("mallory").await.unwrap();
    assert_eq!(operator.export(&backup).await.unwrap(), 702);

    let whole = std::fs::read(&backup).unwrap();
    let flipped = [&whole[..9000], &[!whole[9000]], &whole[9001..]].concat();
    for (bytes, cause) in [
        (&whole[..whole.len() - 1], "cut short"),
        (&flipped[..], "damaged"),
        (b"hello", "not a file that"),
        (b"amphora backup 2\n", "upgrade"),
    ] {
        std::fs::write(folder.path().join("bad"), bytes).unwrap();
        assert!(
            Directory::import(folder.path().join("bad"), &data, None).await.unwrap_err().to_string().contains(cause),
            "{cause}"
        );
        assert!(!data.exists());
    }
    Directory::import(&backup, &data, Some(&cluster.token())).await.unwrap();
    assert!(Directory::import(&backup, &data, None).await.unwrap_err().to_string().contains("not empty"));

    let world = LocalWorld::builder().data(&data).start().await.unwrap();
    assert!(
        matches!(world.node().player("p0").join().await, Err(Error::Unauthenticated(_))),
        "the name is still its first key's"
    );
    assert!(matches!(world.node().player("mallory").join().await, Err(Error::Forbidden(_))));
    let ada = world
        .node()
        .player("p0")
        .key(*blake3::hash(format!("{} 0", seed()).as_bytes()).as_bytes())
        .join()
        .await
        .unwrap();
    assert!(ada.settings().name == "old" && ada.put("/news/1", "").await.is_err());
    assert!(
        read(&ada, "/map", ReadMode::Safe).await.unwrap() == large
            && read(&ada, "/players/p0/save/game", ReadMode::Safe).await.unwrap() == large
    );
    assert_eq!(ada.list("/players/p0").all().await.unwrap().len(), 699 + 1);
    assert_eq!(ada.list_area(Area::around(0.0, 0.0, 5.0)).await.unwrap().objects[0].version(), chest);
    ada.put("/players/p0/save/game", "on").if_version(save).await.unwrap();
}

#[tokio::test]
async fn a_returning_peer_brings_back_nothing_guarded_that_a_restore_has_undone() {
    let folder = tempfile::tempdir().unwrap();
    let (backup, data, peer_data) =
        (folder.path().join("backup"), folder.path().join("new"), folder.path().join("ada"));
    let old = LocalWorld::start().await.unwrap();
    let ada = old.node().player("ada").data(&peer_data).join().await.unwrap();
    let sword = ada.put("/guarded/ground/sword", "sharp").at(1.0, 1.0).await.unwrap().version;
    old.operator().await.unwrap().export(&backup).await.unwrap();
    let take = ada.transaction().delete_if("/guarded/ground/sword", sword).create("/guarded/bag/sword", "sharp");
    take.commit().await.unwrap();
    ada.leave().await;
    old.stop().await;

    Directory::import(&backup, &data, None).await.unwrap();
    let world = LocalWorld::builder().data(&data).start().await.unwrap();
    let ada = world.node().data(&peer_data).join().await.unwrap();
    for mode in MODES {
        assert_eq!(read(&ada, "/guarded/bag/sword", mode).await, None);
        assert_eq!(read(&ada, "/guarded/ground/sword", mode).await.unwrap(), "sharp");
    }
    let swords = ada.list("/guarded").all().await.unwrap();
    assert_eq!(swords.iter().map(|sword| sword.version()).collect::<Vec<_>>(), [sword]);
}

#[tokio::test]
async fn a_member_whose_database_or_key_is_missing_founds_no_new_world() {
    let folder = tempfile::tempdir().unwrap();
    Directory::builder(folder.path()).start().await.unwrap().stop().await;
    for file in ["directory.sqlite", "node.key"].map(|file| folder.path().join(file)) {
        std::fs::rename(&file, file.with_extension("away")).unwrap();
        let refusal = Directory::builder(folder.path()).start().await.err().unwrap().to_string();
        assert!(refusal.contains("is missing") && !file.exists(), "{refusal}");
        std::fs::rename(file.with_extension("away"), &file).unwrap();
    }
    Directory::builder(folder.path()).start().await.unwrap().stop().await;
}

#[tokio::test]
async fn a_backup_that_was_taken_while_guarded_objects_came_and_went_imports() {
    let (cluster, folder) = (start(layout(""), 3).await, tempfile::tempdir().unwrap());
    let (ada, operator, backup) = (node(&cluster, 1), cluster.operator().await.unwrap(), folder.path().join("backup"));
    // Each segment takes the export a round trip, between the directory's state and the overlay's markers.
    ada.put("/guarded/large", vec![7; 8 << 20]).await.unwrap();
    cluster.net.set_delay(Duration::from_millis(25), Duration::ZERO);
    let play = async {
        for turn in 0.. {
            ada.lock(format!("/guarded/{turn}"), PATIENCE).await.unwrap().release().await.unwrap();
        }
    };
    tokio::select! { exported = operator.export(&backup) => assert!(exported.unwrap() >= 1), () = play => unreachable!() }
    Directory::import(&backup, folder.path().join("new"), None).await.unwrap();
}
