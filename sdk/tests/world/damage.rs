//! Every file of every folder, damaged in every way.

use std::path::Path;

use amphora::testing::{FolderCopy, Harm};
use amphora::{Directory, Error, NodeBuilder, Operator, check_folder};

use crate::*;

const WORLD: &str = "admission = 'invite'\nname = 'valley'";
const PARTS: usize = 3;
const OWNERS: [&str; 2] = ["member", "player"];
const REMEDIES: [&str; 3] = ["restore", "give this user the right", "free some space"];

/// A member with its keeper, and a player, as a power cut leaves them: with their last commits only in SQLite's logs.
async fn after_a_power_cut(folder: &Path) -> [FolderCopy; 2] {
    let world = Directory::builder(folder.join("member")).world(WORLD.parse().unwrap()).start().await.unwrap();
    let ada = Node::builder(world.invite()).player("ada").data(folder.join("player")).join().await.unwrap();
    ada.put("/players/ada/save/1", "level 9").await.unwrap();
    ada.put("/house", "monday").safe().await.unwrap();
    let tasks = [&ada, &world.node().unwrap()].map(|node| peer(node).session.endpoint.tasks().clone());
    peer(&ada).calls.writer.finish().await;
    tasks.iter().for_each(|tasks| tasks.freeze(true));
    std::fs::write(folder.join("player/cache"), [7; 100]).unwrap();
    // The member ticks on, so a copy that it has torn is taken again.
    let whole = async |name: &str| {
        let copy = FolderCopy::take(&folder.join(name)).unwrap();
        copy.put_in(&folder.join("trial")).unwrap();
        let report = check_folder(folder.join("trial")).unwrap();
        std::fs::remove_dir_all(folder.join("trial")).unwrap();
        if report.damage.is_empty() && report.checked > 0 { Ok(copy) } else { Err(format!("{report:?}")) }
    };
    let member = amphora::testing::until(PATIENCE, async || whole("member").await).await.unwrap();
    [member, amphora::testing::until(PATIENCE, async || whole("player").await).await.unwrap()]
}

/// The last run of this member may not have let go of its port.
fn forget_port(folder: &Path) {
    let label = folder.join("member/amphora.toml");
    let text = std::fs::read_to_string(&label).unwrap();
    let lines = text.split_inclusive('\n').filter(|line| !line.starts_with("listen"));
    std::fs::write(&label, lines.collect::<String>()).unwrap();
}

/// Starts both folders and reads back what was written. The error is a refusal to start.
async fn start_and_read(folder: &Path, keeper: bool) -> Result<(), Error> {
    let world = Directory::builder(folder.join("member")).listen("127.0.0.1:0").keeper(keeper).start().await?;
    let ada: NodeBuilder = Node::builder(Operator::invite(&world.operator_token())?).data(folder.join("player"));
    let ada = ada.join().await?;
    assert_eq!((ada.settings().name, ada.status().player), ("valley".into(), "ada".into()));
    assert_eq!(read(&ada, "/players/ada/save/1", ReadMode::Safe).await.unwrap(), "level 9");
    assert_eq!(read(&ada, "/house", ReadMode::Safe).await.unwrap(), "monday");
    assert!(ada.put("/house", "tuesday").safe().await.unwrap().kept == keeper && ada.status().store_fault.is_none());
    Ok(())
}

/// Returns whether the start was refused.
async fn try_row(copies: &[FolderCopy; 2], file: &Path, harm: Harm) -> bool {
    let folder = tempfile::tempdir().unwrap();
    OWNERS.into_iter().zip(copies).for_each(|(owner, copy)| copy.put_in(&folder.path().join(owner)).unwrap());
    forget_port(folder.path());
    harm.befall(&folder.path().join(file)).unwrap();
    let found = check_folder(folder.path().join(file.iter().next().unwrap())).unwrap().damage.join("\n");
    // With no keeper, only the player has her house.
    let Err(refusal) = start_and_read(folder.path(), file.starts_with("member")).await else { return false };
    let (refusal, shown) = (refusal.to_string(), folder.path().join(file).display().to_string());
    let has_remedy = REMEDIES.iter().any(|remedy| refusal.to_lowercase().contains(remedy));
    assert!(refusal.contains(&shown) && has_remedy, "{file:?} {harm:?}: {refusal}");
    assert!(found.contains(&shown), "{file:?} {harm:?}: `check` found {found:?}");
    true
}

#[tokio::test(flavor = "multi_thread")]
async fn a_start_recovers_with_nothing_lost_or_refuses_with_the_file_and_a_remedy() {
    // Copies of one world would find each other, so only those of different worlds run side by side.
    let part = async |(harm, part): (Harm, usize)| {
        let (scratch, mut refused) = (tempfile::tempdir().unwrap(), Vec::new());
        let copies = after_a_power_cut(scratch.path()).await;
        let files = OWNERS
            .iter()
            .zip(&copies)
            .flat_map(|(owner, copy)| copy.files().into_iter().map(move |file| Path::new(owner).join(file)));
        for file in files.skip(part).step_by(PARTS) {
            refused.push(try_row(&copies, &file, harm).await);
        }
        refused
    };
    let parts = Harm::ALL.into_iter().flat_map(|harm| (0..PARTS).map(move |part| (harm, part)));
    let refused = futures::future::join_all(parts.map(part)).await.concat();
    assert_eq!(refused.len(), 4 * (8 + 7 + 8), "the files of the member, its keeper and the player");
    assert!(refused.contains(&true) && refused.contains(&false));
}

#[tokio::test]
async fn where_there_is_a_keeper_a_player_s_damaged_store_is_fetched_again() {
    let folder = tempfile::tempdir().unwrap();
    let [member, player] = after_a_power_cut(&folder.path().join("before")).await;
    member.put_in(&folder.path().join("member")).unwrap();
    player.put_in(&folder.path().join("player")).unwrap();
    forget_port(folder.path());
    Harm::Empty.befall(&folder.path().join("player/objects.sqlite")).unwrap();
    start_and_read(folder.path(), true).await.unwrap();
    assert!(folder.path().join("player/damaged/objects.sqlite-wal").exists());
}

#[tokio::test]
async fn a_check_finds_a_changed_byte_in_a_copy_and_in_a_guarded_object_and_refuses_a_running_folder() {
    let folder = tempfile::tempdir().unwrap();
    let world = Directory::builder(folder.path()).start().await.unwrap();
    let keeper = world.node().unwrap();
    keeper.put("/plain", "plain treasure").safe().await.unwrap();
    keeper.put("/guarded/a", "guarded treasure").await.unwrap();
    assert!(check_folder(folder.path()).unwrap_err().to_string().contains("in use"));
    world.stop().await;
    assert_eq!(check_folder(folder.path()).unwrap().damage, [""; 0]);
    for (file, value) in [("keeper/objects.sqlite", "plain treasure"), ("directory.sqlite", "guarded treasure")] {
        let mut bytes = std::fs::read(folder.path().join(file)).unwrap();
        let places: Vec<_> = (0..bytes.len()).filter(|at| bytes[*at..].starts_with(value.as_bytes())).collect();
        places.into_iter().for_each(|at| bytes[at] ^= 1);
        std::fs::write(folder.path().join(file), bytes).unwrap();
    }
    let damage = check_folder(folder.path()).unwrap().damage.join("\n");
    assert!(
        damage.contains("directory.sqlite has a damaged copy of /guarded/a")
            && damage.contains("objects.sqlite has a damaged copy of /plain"),
        "{damage}"
    );
}
