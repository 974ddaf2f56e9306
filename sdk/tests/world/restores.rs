//! Folders that are put back, imports under running players, and hourly backups.

use std::path::{Path, PathBuf};

use amphora::testing::{FolderCopy, Machine, WallClock, with_clock};
use amphora::{Directory, Error};

use crate::*;

async fn copy_of(cluster: &Cluster, member: usize) -> FolderCopy {
    cluster.kill_member(member).await;
    let copy = FolderCopy::take(&cluster.folder_of(Machine::Member(member))).unwrap();
    cluster.restart_member(member).await.unwrap();
    copy
}

async fn put_back(cluster: &Cluster, member: usize, copy: &FolderCopy) {
    cluster.kill_member(member).await;
    copy.put_back().unwrap();
    cluster.restart_member(member).await.unwrap();
}

async fn is_as_copied(node: &Node) -> bool {
    let mut all = node
        .list("/guarded")
        .all()
        .await
        .is_ok_and(|listed| listed.iter().map(|info| info.name()).eq([&name("/guarded/chest")]));
    for ((uri, value), mode) in [("/guarded/chest", Some("full")), ("/guarded/loot", None)]
        .into_iter()
        .flat_map(|object| MODES.map(|mode| (object, mode)))
    {
        let found = node.get(uri).mode(mode).await.map(|found| found.map(|found| found.value()));
        all &= found == Ok(value.map(Bytes::from));
    }
    all
}

async fn loot(node: &Node) {
    node.transaction()
        .put("/guarded/chest", "looted")
        .at(500.0, 500.0)
        .create("/guarded/loot", "gold")
        .commit()
        .await
        .unwrap();
}

#[tokio::test]
async fn an_old_copy_of_the_folder_is_an_import_for_those_who_play_on() {
    // With its clock behind, the copy's revisions are below those that the players have seen.
    for error in [0, -3600] {
        let cluster = start(layout(""), 3).await;
        let (ada, bob) = (node(&cluster, 0), node(&cluster, 1));
        ada.put("/guarded/chest", "full").at(500.0, 500.0).await.unwrap();
        let copy = copy_of(&cluster, 0).await;
        let mut mirror = Mirror::of(bob.watch_area(amphora::Area::around_me(50.0))).await;
        loot(&ada).await;
        mirror.comes_to(&[("/guarded/chest", "looted")]).await;
        cluster.member_clock(0).set_error(error);
        put_back(&cluster, 0, &copy).await;

        mirror.comes_to(&[("/guarded/chest", "full")]).await;
        assert!(mirror.resets > 0);
        until("both agree with the directory", async || is_as_copied(&ada).await && is_as_copied(&bob).await).await;
        settle(&cluster).await;
        cluster.operator().await.unwrap().ban("p2").await.unwrap();
        until("the ban holds", async || {
            matches!(
                node(&cluster, 2).put("/graffiti", "x").timeout(Duration::from_millis(300)).await,
                Err(Error::Forbidden(_))
            )
        })
        .await;
    }
}

#[tokio::test]
async fn a_player_who_was_away_for_a_restore_brings_nothing_back() {
    tokio::join!(return_after_a_restore(0), return_after_a_restore(-3600));
}

async fn return_after_a_restore(error: i64) {
    let cluster = start(Layout { disk: true, ..layout("") }, 1).await;
    node(&cluster, 0).put("/guarded/chest", "full").at(500.0, 500.0).await.unwrap();
    let copy = copy_of(&cluster, 0).await;
    loot(&node(&cluster, 0)).await;
    cluster.leave(0).await;
    cluster.member_clock(0).set_error(error);
    put_back(&cluster, 0, &copy).await;
    cluster.operator().await.unwrap().node().put("/guarded/later", "x").ttl(Duration::from_millis(1)).await.unwrap();
    copy_of(&cluster, 0).await;
    let ada = cluster.restart(0).await.unwrap();
    // With the clock behind, only her own copies can show the directory what it has lost.
    assert!(error < 0 || read(&ada, "/guarded/loot", ReadMode::Fast).await.is_none());
    until("she agrees with the directory", async || is_as_copied(&ada).await).await;
}

#[tokio::test]
async fn an_old_copy_of_one_member_of_three_undoes_nothing() {
    let cluster = start(Layout { members: 3, ..layout("") }, 1).await;
    let (ada, leader) = (node(&cluster, 0), cluster.leader().unwrap());
    let copy = FolderCopy::take(&cluster.folder_of(Machine::Member(leader))).unwrap();
    let version = ada.put("/guarded/chest", "full").await.unwrap().version;
    // Every member has it once a later entry has come and gone at each.
    let operator = cluster.operator().await.unwrap();
    for _ in 0..10 {
        ada.put("/guarded/other", "x").await.unwrap();
    }
    until("all have caught up", async || operator.members().await.unwrap().iter().all(|member| member.reachable)).await;
    futures::future::join_all((0..3).map(|member| cluster.kill_member(member))).await;
    copy.put_back().unwrap();
    // The copy was taken while it ran.
    std::fs::remove_file(cluster.folder_of(Machine::Member(leader)).join("directory.sqlite-tally")).unwrap();
    futures::future::try_join_all((0..3).map(|member| cluster.restart_member(member))).await.unwrap();
    ada.put("/guarded/chest", "on").if_version(version).timeout(PATIENCE).await.unwrap();
    until("it has caught up", async || {
        operator.members().await.is_ok_and(|all| all.iter().all(|member| member.reachable))
    })
    .await;
}

#[tokio::test]
async fn a_copy_from_before_the_others_joined_stops_when_it_meets_them() {
    // One other cannot be elected without the copy's vote; two can.
    tokio::join!(an_early_copy_meets(1), an_early_copy_meets(2));
}

async fn an_early_copy_meets(others: usize) {
    let folder = tempfile::tempdir().unwrap();
    let member = |index: usize| Directory::builder(folder.path().join(index.to_string())).keeper(false);
    member(0).start().await.unwrap().stop().await;
    let alone = FolderCopy::take(&folder.path().join("0")).unwrap();
    let first = member(0).start().await.unwrap();
    let mut joined = Vec::new();
    for other in 1..=others {
        joined.push(member(other).join(first.operator_token()).start().await.unwrap());
    }
    first.stop().await;
    alone.put_back().unwrap();
    let failure = async {
        match member(0).start().await {
            Ok(outdated) => outdated.failed().await,
            Err(refusal) => refusal,
        }
    };
    let failure = tokio::time::timeout(PATIENCE, failure).await.unwrap();
    assert!(failure.to_string().contains("from before they joined"), "{failure}");
}

pub(crate) fn backups_in(folder: &Path) -> Vec<PathBuf> {
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut backups: Vec<_> = files.filter(|path| path.extension().unwrap() == "backup").collect();
    backups.sort();
    backups
}

#[tokio::test]
async fn an_hourly_backup_is_written_after_a_change_and_its_import_resets_watches() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), WallClock::default());
    let (backups, hour) = (folder.path().join("backups"), Duration::from_secs(3601));
    let member = |data: &str| with_clock(Directory::builder(folder.path().join(data)), &clock);
    let old = member("old").backups(&backups).start().await.unwrap();
    until("the first is written", async || backups_in(&backups).len() == 1).await;
    let ada = Node::builder(old.invite()).join().await.unwrap();
    ada.put("/guarded/chest", "full").at(500.0, 500.0).await.unwrap();
    clock.skip(hour);
    until("the second is written", async || backups_in(&backups).len() == 2).await;

    // A draft shows that the hour has been looked at, and goes again as nothing has changed.
    let draft = backups_in(&backups)[0].with_added_extension("part");
    std::fs::write(&draft, "torn").unwrap();
    let is_draft = |file: std::fs::DirEntry| file.path().extension().unwrap() == "part";
    clock.skip(hour);
    until("the hour is over", async || !draft.exists() && !backups.read_dir().unwrap().flatten().any(is_draft)).await;
    let (address, backup) = (old.socket().to_string(), backups_in(&backups).remove(1));
    let mut mirror = Mirror::of(ada.watch_area(amphora::Area::around_me(50.0))).await;
    until("she writes", async || ada.put("/guarded/other", "").ttl(Duration::from_millis(1)).await.is_ok()).await;
    loot(&ada).await;
    mirror.comes_to(&[("/guarded/chest", "looted")]).await;
    old.stop().await;
    assert_eq!(backups_in(&backups).len(), 3, "the idle hour has none, and the stop has one");

    Directory::import(backup, folder.path().join("new"), None).await.unwrap();
    clock.skip(Duration::from_secs(60));
    let _new = member("new").listen(address).start().await.unwrap();
    mirror.comes_to(&[("/guarded/chest", "full")]).await;
    until("she agrees with the backup", async || is_as_copied(&ada).await).await;
}
