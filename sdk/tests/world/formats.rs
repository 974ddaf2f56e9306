//! Data that each release wrote, in `tests/formats/N`, opens whole. Those files are never rewritten.

use std::fs;
use std::path::{Path, PathBuf};

use amphora::{Area, Directory, LocalWorld, LocalWorldBuilder, NodeBuilder};
use tempfile::TempDir;

use crate::*;

const ADA: [u8; 32] = [7; 32];
const GUARDED: [&str; 2] = ["/guarded/sword", "/players/ada/save/game"];

fn objects() -> [(&'static str, Bytes); 7] {
    [
        ("/world/chest/12", "3 gold".into()),
        ("/world/empty", Bytes::new()),
        ("/world/caf%C3%A9", "open".into()),
        ("/world/map", (0..20_000u32).map(|byte| (byte % 251) as u8).collect()),
        ("/players/ada/banner", "blue".into()),
        (GUARDED[0], "sharp".into()),
        (GUARDED[1], "level 3".into()),
    ]
}

fn stored(format: u32) -> PathBuf {
    format!("tests/formats/{format}").into()
}

/// Copies a folder, less what ties it to the ports and locks of one run.
fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        match entry.file_name().to_str().unwrap() {
            "lock" | "cache" => {}
            "amphora.toml" => {
                let text = fs::read_to_string(from).unwrap();
                let lasting = |line: &&str| !line.starts_with("listen") && !line.starts_with("directory");
                fs::write(to, text.split_inclusive('\n').filter(lasting).collect::<String>()).unwrap();
            }
            _ if from.is_dir() => copy(&from, &to),
            _ => drop(fs::copy(from, to).unwrap()),
        }
    }
}

fn scratch(format: u32) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    copy(&stored(format), folder.path());
    folder
}

/// With no keeper, plain objects can come only from the peer's folder.
fn directory(folder: &Path) -> LocalWorldBuilder {
    LocalWorld::builder().keeper(false).data(folder.join("directory"))
}

fn ada(world: &LocalWorld) -> NodeBuilder {
    world.node().player("ada").key(ADA).at(10.0, 10.0)
}

async fn has_everything(node: &Node) {
    for ((uri, value), mode) in objects().into_iter().flat_map(|object| MODES.map(|mode| (object.clone(), mode))) {
        assert_eq!(read(node, uri, mode).await, Some(value), "{uri} in {mode:?}");
    }
    assert_eq!(read(node, "/world/deleted", ReadMode::Safe).await, None);
    assert_eq!(node.list("/world").all().await.unwrap().len(), 4);
    let near = node.list_area(Area::around(12.0, 8.0, 1.0)).await.unwrap().objects;
    assert_eq!(
        near.iter().map(|info| (info.name().clone(), info.writer())).collect::<Vec<_>>(),
        [(name("/world/chest/12"), "ada")]
    );
}

#[tokio::test]
async fn a_directory_of_format_1_opens_whole() {
    directory_opens_whole(1).await;
}

#[tokio::test]
async fn a_directory_of_format_2_opens_whole() {
    directory_opens_whole(2).await;
}

async fn directory_opens_whole(format: u32) {
    let folder = scratch(format);
    let world = directory(folder.path()).start().await.unwrap();
    let label = fs::read_to_string(folder.path().join("directory/amphora.toml")).unwrap();
    assert!(label.starts_with("format = 2\n"), "a release that has only format 1 must refuse it: {label}");
    assert!(world.node().player("ada").join().await.is_err(), "the name is still its first key's");
    assert!(world.node().player("mallory").join().await.is_err(), "the ban holds");
    let node = ada(&world).join().await.unwrap();
    assert_eq!(node.settings().name, "kept");
    for (uri, value) in objects().into_iter().filter(|(uri, _)| GUARDED.contains(uri)) {
        assert_eq!(read(&node, uri, ReadMode::Safe).await, Some(value), "{uri}");
    }
}

#[tokio::test]
async fn the_invite_of_a_world_of_format_1_admits_until_it_is_rotated() {
    let folder = scratch(1);
    let world = directory(folder.path()).start().await.unwrap();
    let operator = world.operator().await.unwrap();
    let old = operator.new_invite().await.unwrap();
    assert!(old.starts_with("amphora1."));
    Node::builder(&old).join().await.unwrap().leave().await;
    is_refused(operator.new_invite().uses(1).await, "bad_request", "rotate");
    is_refused(world.node().player("Ada").join().await, "unauthenticated", "resembles \"ada\"");
    let new = operator.new_invite().rotate(true).await.unwrap();
    is_refused(Node::builder(&old).join().await, "unauthenticated", "withdrawn");
    Node::builder(&new).join().await.unwrap();
    Node::builder(&old).player("ada").key(ADA).join().await.unwrap();
}

#[tokio::test]
async fn a_sqlite_peer_of_format_1_opens_whole() {
    let folder = scratch(1);
    let world = directory(folder.path()).start().await.unwrap();
    has_everything(&ada(&world).data(folder.path().join("sqlite-peer")).join().await.unwrap()).await;
}

#[tokio::test]
async fn a_backup_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    Directory::import(stored(1).join("world.backup"), folder.path().join("world"), None).await.unwrap();
    let world = LocalWorld::builder().data(folder.path().join("world")).start().await.unwrap();
    has_everything(&ada(&world).join().await.unwrap()).await;
}

#[tokio::test]
async fn a_newer_or_unlabelled_folder_is_refused_and_left_untouched() {
    let (folder, world) = (scratch(1), LocalWorld::start().await.unwrap());
    let contents = |name: &str| {
        let files = fs::read_dir(folder.path().join(name)).unwrap().map(|entry| entry.unwrap().path());
        files.map(|path| (path.clone(), fs::read(path).unwrap())).collect::<std::collections::BTreeMap<_, _>>()
    };
    for (label, cause) in [
        (Some("format = 999"), "upgrade"),
        (Some("format = 3\nkind = 'directory'"), "upgrade"),
        (None, "no amphora.toml"),
    ] {
        for path in ["directory", "sqlite-peer"].map(|name| folder.path().join(name).join("amphora.toml")) {
            label.map_or_else(|| fs::remove_file(&path), |label| fs::write(&path, label)).unwrap();
        }
        let before = (contents("directory"), contents("sqlite-peer"));
        let refusals = [
            directory(folder.path()).start().await.err(),
            ada(&world).data(folder.path().join("sqlite-peer")).join().await.err(),
        ];
        for refusal in refusals {
            assert!(refusal.as_ref().unwrap().to_string().contains(cause), "{refusal:?}");
        }
        assert!(before == (contents("directory"), contents("sqlite-peer")));
    }
}

/// With `KEEP_FORMAT=N`, it also keeps what it wrote as the files of a new format.
#[tokio::test]
async fn what_this_release_writes_opens_again() {
    let folder = tempfile::tempdir().unwrap();
    let world = directory(folder.path()).world("name = 'kept'".parse().unwrap()).start().await.unwrap();
    let node = ada(&world).data(folder.path().join("sqlite-peer")).join().await.unwrap();
    for (uri, value) in objects() {
        let put = node.put(uri, value).safe();
        if uri.contains("chest") { put.at(12.0, 8.0) } else { put }.await.unwrap();
    }
    node.put("/world/deleted", "old").safe().await.unwrap();
    node.delete("/world/deleted").safe().await.unwrap();
    let operator = world.operator().await.unwrap();
    operator.ban("mallory").await.unwrap();
    assert_eq!(operator.export(folder.path().join("world.backup")).await.unwrap(), 7);
    node.leave().await;
    world.stop().await;
    if let Ok(format) = std::env::var("KEEP_FORMAT") {
        let kept = stored(format.parse().unwrap());
        assert!(!kept.exists(), "a released format's files never change");
        copy(folder.path(), &kept);
    }
    let world = directory(folder.path()).start().await.unwrap();
    has_everything(&ada(&world).data(folder.path().join("sqlite-peer")).join().await.unwrap()).await;
}
