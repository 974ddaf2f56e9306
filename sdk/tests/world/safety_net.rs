//! The backups that a member writes by itself, and the way back from them.

use std::fs;
use std::path::{Path, PathBuf};

use amphora::testing::{WallClock, with_clock};
use amphora::{Directory, NodeBuilder, Operator};

use crate::restores::backups_in;
use crate::*;

const SAVE: &str = "/players/ada/save/game";

fn ada(directory: &Directory) -> NodeBuilder {
    Node::builder(directory.invite()).player("ada").key([7; 32])
}

/// Runs the world for one visit of Ada's. Returns the save and the house that she found, and leaves `value` in both.
async fn visit(data: &Path, value: &'static str) -> [Option<Bytes>; 2] {
    let directory = Directory::builder(data).start().await.unwrap();
    let ada = ada(&directory).join().await.unwrap();
    let found = [read(&ada, SAVE, ReadMode::Safe).await, read(&ada, "/house", ReadMode::Safe).await];
    for uri in [SAVE, "/house"] {
        ada.put(uri, value).safe().await.unwrap();
    }
    ada.leave().await;
    directory.stop().await;
    found
}

fn newest(data: &Path) -> PathBuf {
    backups_in(&data.join("backups")).pop().unwrap()
}

#[tokio::test]
async fn a_damaged_world_names_its_newest_backup_and_a_repair_keeps_what_is_sound() {
    let cases = [("directory.sqlite", ["early", "late"]), ("keeper/objects.sqlite", ["late", "early"])];
    let repair = async |(file, kept): (&str, [&'static str; 2])| {
        let folder = tempfile::tempdir().unwrap();
        let data = folder.path();
        visit(data, "early").await;
        let early = fs::read(newest(data)).unwrap();
        visit(data, "late").await;
        is_refused(Directory::repair(newest(data), data, None).await, "bad_request", "is not damaged");
        // As if the power had failed before the second was written.
        fs::write(newest(data), early).unwrap();
        fs::write(data.join(file), "rot").unwrap();
        let advice = format!("amphora import {} --data {} --repair", newest(data).display(), data.display());
        is_refused(Directory::builder(data).start().await.map(drop), "unavailable", &advice);
        Directory::repair(newest(data), data, None).await.unwrap();
        assert_eq!(visit(data, "on").await, kept.map(|value| Some(value.into())));
    };
    futures::future::join_all(cases.map(repair)).await;
}

#[tokio::test]
async fn a_member_with_no_keeper_backs_up_the_directory_s_state() {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = ["old", "new"].map(|name| folder.path().join(name));
    let directory = Directory::builder(&old).keeper(false).start().await.unwrap();
    ada(&directory).join().await.unwrap().put(SAVE, "level 3").await.unwrap();
    directory.stop().await;
    Directory::import(newest(&old), &new, None).await.unwrap();
    assert_eq!(visit(&new, "on").await, [Some("level 3".into()), None]);
}

#[tokio::test]
async fn an_erasure_replaces_the_backups_and_an_import_of_an_older_one_erases_again() {
    let folder = tempfile::tempdir().unwrap();
    let [data, aside] = ["world", "aside.backup"].map(|name| folder.path().join(name));
    visit(&data, "hers").await;
    let (before, list) = (newest(&data), data.join("backups"));
    fs::copy(&before, &aside).unwrap();
    let directory = Directory::builder(&data).start().await.unwrap();
    Operator::connect(&directory.operator_token()).await.unwrap().node().erase_player("ada").await.unwrap();
    until("only a fresh one is left", async || backups_in(&list).first().is_some_and(|oldest| *oldest > before)).await;
    directory.stop().await;

    fs::copy(&aside, &before).unwrap();
    for (backup, erasures, save) in [(before, Some(1), None), (aside, None, Some("hers".into()))] {
        let restored = tempfile::tempdir().unwrap();
        assert_eq!(Directory::import(backup, restored.path(), None).await.unwrap().erasures, erasures);
        assert_eq!(visit(restored.path(), "on").await, [save, Some("hers".into())]);
    }
}

#[tokio::test]
async fn a_member_says_so_while_its_backups_fail() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), WallClock::default());
    let (disk, hour) = (folder.path().join("other disk"), Duration::from_secs(3601));
    let directory =
        with_clock(Directory::builder(folder.path().join("world")), &clock).backups(&disk).start().await.unwrap();
    let fault = || directory.node().unwrap().status().backup_fault;
    until("the first is written", async || backups_in(&disk).len() == 1).await;
    fs::remove_dir_all(&disk).unwrap();
    clock.skip(hour);
    until("it fails", async || fault().is_some_and(|fault| fault.contains("other disk"))).await;
    fs::create_dir(&disk).unwrap();
    clock.skip(hour);
    until("it works again", async || fault().is_none() && backups_in(&disk).len() == 1).await;
}
