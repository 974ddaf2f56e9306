//! The earlier versions of guarded objects.

use amphora::{Directory, LocalWorld};

use crate::*;

const SAVE: &str = "/players/p0/save/game";

async fn values(node: &Node, uri: &str) -> Vec<Option<Bytes>> {
    let mut values = Vec::new();
    for revision in node.history(uri).await.unwrap() {
        let value = node.get(uri).version(revision.version).await.unwrap().map(|object| object.value());
        assert_eq!((revision.deleted, revision.size as usize), (value.is_none(), value.as_ref().map_or(0, Bytes::len)));
        values.push(value);
    }
    values
}

#[tokio::test]
async fn a_deleted_save_comes_back_after_the_leader_is_lost_and_from_a_backup() {
    let (cluster, folder) =
        (start(Layout { members: 3, ..layout("upload_timeout = 2") }, 2).await, tempfile::tempdir().unwrap());
    let (ada, bob, large) = (node(&cluster, 0), node(&cluster, 1), noise(600_000));
    let good = ada.put(SAVE, large.clone()).metadata("hard").owner("p0").await.unwrap().version;
    let bad = ada.put(SAVE, "defaults").await.unwrap().version;
    ada.delete(SAVE).await.unwrap();
    cluster.operator().await.unwrap().export(folder.path().join("backup")).await.unwrap();
    lose_the_leader(&cluster).await;
    cluster.skip(Duration::from_secs(60));
    let expected = [None, Some("defaults".into()), Some(large.clone())];
    assert!(values(&ada, SAVE).await == expected);

    is_refused(bob.history(SAVE).await, "forbidden", "only player");
    is_refused(bob.restore(SAVE, good).await, "forbidden", "only player");
    let sneaked = peer(&bob)
        .calls
        .guarded
        .recall(
            &name(SAVE),
            wire::history_request::Wanted::Version(good.into()),
            (std::time::Instant::now() + PATIENCE).into(),
        )
        .await;
    is_refused(sneaked, "forbidden", "may not read the history");
    is_refused(ada.restore(SAVE, Version::default()).await, "bad_request", "has no version");
    is_refused(ada.restore(SAVE, good).if_version(bad).await, "conflict", "save");
    is_refused(ada.history("/plain").await, "not_guarded", "/plain");
    assert!(ada.restore(SAVE, good).await.unwrap().version > bad);
    let save = ada.get(SAVE).safe().await.unwrap().unwrap();
    assert!(save.value() == large && save.info().metadata() == b"hard" && save.info().owner() == Some("p0"));

    Directory::import(folder.path().join("backup"), folder.path().join("new"), None).await.unwrap();
    let world = LocalWorld::builder().data(folder.path().join("new")).start().await.unwrap();
    assert!(values(world.operator().await.unwrap().node(), SAVE).await == expected);
}

#[tokio::test]
async fn a_running_world_turns_history_on_and_autosaves_leave_yesterday() {
    let cluster = start(layout(""), 1).await;
    let (ada, farm) = (node(&cluster, 0), "/guarded/farm");
    ada.put(farm, "lost").await.unwrap();
    ada.put(farm, "yesterday").await.unwrap();
    assert_eq!(ada.history(farm).await.unwrap().len(), 1);
    let rules = "[[rule]]\nprefix = '/guarded/farm'\nhistory = 4".parse().unwrap();
    cluster.operator().await.unwrap().apply_rules(&rules).await.unwrap();
    cluster.skip(Duration::from_secs(24 * 3600));
    settle(&cluster).await;
    for save in 0..30 {
        ada.put(farm, save.to_string()).await.unwrap();
    }
    let kept = values(&ada, farm).await;
    assert_eq!((kept.len(), &kept[1], &kept[4]), (5, &Some("28".into()), &Some("yesterday".into())));
}

#[tokio::test]
async fn history_stays_within_the_quota_and_never_costs_a_save() {
    let cluster = start(layout("stored_bytes = 50000"), 1).await;
    let ada = node(&cluster, 0);
    for _ in 0..12 {
        ada.put(SAVE, noise(10_000)).await.unwrap();
    }
    assert_eq!(ada.history(SAVE).await.unwrap().len(), 4);
    for slot in 0..3 {
        ada.put(format!("{SAVE}{slot}"), noise(10_000)).await.unwrap();
    }
    assert_eq!(ada.history(SAVE).await.unwrap().len(), 1);
}

#[test]
fn a_rule_keeps_at_most_a_hundred_versions_and_only_of_guarded_objects() {
    for (rule, cause) in [("guarded = true\nhistory = 101", "100"), ("history = 3", "only guarded")] {
        is_refused(format!("[[rule]]\nprefix = '/a'\n{rule}").parse::<amphora::WorldFile>(), "bad_request", cause);
    }
}

#[tokio::test]
async fn the_version_of_a_deletion_meets_a_condition_until_the_object_is_written_again() {
    let cluster = start(layout(""), 1).await;
    let (ada, save) = (node(&cluster, 0), "/players/p0/save/game");
    let good = ada.put(save, "forty hours").await.unwrap().version;
    let deletion = ada.delete(save).await.unwrap().version;
    assert_eq!(ada.history(save).await.unwrap()[0].version, deletion);
    is_refused(ada.put(save, "stale").if_version(good).await, "conflict", save);
    ada.restore(save, good).if_version(deletion).await.unwrap();
    assert_eq!(read(&ada, save, ReadMode::Safe).await.unwrap(), "forty hours");
    ada.delete(save).await.unwrap();
    is_refused(ada.put(save, "stale").if_version(deletion).await, "conflict", save);
}
