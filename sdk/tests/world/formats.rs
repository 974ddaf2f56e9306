//! Data that each release wrote, in `tests/formats/N`, opens whole. Those files are never rewritten.

use std::fs;
use std::path::{Path, PathBuf};

use amphora::testing::proto::Invite;
use amphora::testing::{WallClock, with_clock, with_node_clock};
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
            "lock" | "cache" | "backups" => {}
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

#[tokio::test]
async fn a_directory_of_format_3_opens_whole() {
    directory_opens_whole(3).await;
}

async fn directory_opens_whole(format: u32) {
    let folder = scratch(format);
    let world = directory(folder.path()).start().await.unwrap();
    let label = fs::read_to_string(folder.path().join("directory/amphora.toml")).unwrap();
    assert!(label.starts_with("format = 3\n"), "a release that lacks this format must refuse it: {label}");
    assert!(world.node().player("ada").join().await.is_err(), "the name is still its first key's");
    assert!(world.node().player("mallory").join().await.is_err(), "the ban holds");
    let node = ada(&world).join().await.unwrap();
    assert_eq!(node.settings().name, "kept");
    for (uri, value) in objects().into_iter().filter(|(uri, _)| GUARDED.contains(uri)) {
        assert_eq!(read(&node, uri, ReadMode::Safe).await, Some(value), "{uri}");
    }
}

#[tokio::test]
async fn an_invite_of_format_1_admits_only_those_who_have_joined() {
    let folder = scratch(1);
    let world = directory(folder.path()).start().await.unwrap();
    let old = Invite { pass: None, ..world.invite().parse().unwrap() }.to_string();
    assert!(old.starts_with("amphora1."));
    is_refused(Node::builder(&old).join().await, "unauthenticated", "has no secret");
    is_refused(world.node().player("Ada").join().await, "unauthenticated", "resembles \"ada\"");
    let counted = world.operator().await.unwrap().new_invite().uses(1).await.unwrap();
    for builder in [Node::builder(&old).player("ada").key(ADA), Node::builder(counted), world.node()] {
        builder.join().await.unwrap();
    }
}

#[tokio::test]
async fn a_sqlite_peer_of_each_format_opens_whole() {
    // A peer's format 2 came with the directory's format 3.
    for folder in [scratch(1), scratch(3)] {
        let world = directory(folder.path()).start().await.unwrap();
        has_everything(&ada(&world).data(folder.path().join("sqlite-peer")).join().await.unwrap()).await;
    }
}

/// Ada's laptop has four writes in its queue. One is of a save that her phone has written since.
#[tokio::test]
async fn a_journal_and_an_offer_of_format_1_open_whole() {
    const WRITTEN: i64 = 1_798_906_500;
    let (folder, clock) = (scratch(2), WallClock::default());
    clock.set_error(WRITTEN - std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64);
    let path = |name: &str| folder.path().join("saves").join(name);
    let member = || with_clock(Directory::builder(path("directory")).keeper(false), &clock).start();
    let world = member().await.unwrap();
    let invite = world.invite();
    let player =
        |name| with_node_clock(Node::builder(&invite).data(path(name)).store(amphora::StoreKind::Memory), &clock);
    world.stop().await;

    let ada = player("ada").allow_offline(true).join().await.unwrap();
    let save = |slot| format!("/players/ada/save/{slot}");
    for (slot, value) in [("kept", "as it was"), ("game", "level 3"), ("shared", "the laptop's, later")] {
        assert_eq!(crate::offline::load(&ada, &save(slot)).await.0, value);
    }
    assert_eq!(ada.status().queued, 4);
    let _world = member().await.unwrap();
    until("all are made but the conflict", async || (ada.status().queued, ada.status().stuck) == (1, 1)).await;
    for (uri, value) in [(save("game"), "level 3"), (save("shared"), "the phone's"), ("/players/ada/hat".into(), "red")]
    {
        assert_eq!(read(&ada, &uri, ReadMode::Safe).await.unwrap(), value);
    }

    let bob = player("bob").join().await.unwrap();
    bob.accept(fs::read_to_string(path("offer.txt")).unwrap()).await.unwrap();
    assert_eq!(bob.get("/guarded/sword").safe().await.unwrap().unwrap().info().owner(), Some("bob"));
    is_refused(Node::builder(&invite).player("cy").join().await, "forbidden", "was released");
}

/// Studios read archives with their own programs, so today's has every field that the first had.
#[tokio::test]
async fn a_player_s_archive_is_still_of_format_1() {
    let (folder, world) = (tempfile::tempdir().unwrap(), LocalWorld::start().await.unwrap());
    let node = ada(&world).join().await.unwrap();
    node.put(GUARDED[1], "level 3").await.unwrap();
    node.export_player("ada", folder.path().join("ada.zip")).await.unwrap();
    let [first, today] = [stored(2).join("saves"), folder.path().into()].map(|folder| {
        let mut zip = zip::ZipArchive::new(fs::File::open(folder.join("ada.zip")).unwrap()).unwrap();
        let index: serde_json::Value = serde_json::from_reader(zip.by_name("index.json").unwrap()).unwrap();
        let fields = |value: &serde_json::Value| value.as_object().unwrap().keys().cloned().collect::<Vec<_>>();
        (index["format"].clone(), fields(&index), fields(&index["objects"][0]))
    });
    assert_eq!(first, today);
}

#[tokio::test]
async fn a_list_of_erasures_of_format_1_erases_again() {
    let folder = tempfile::tempdir().unwrap();
    let imported = Directory::import(stored(3).join("erased/world.backup"), folder.path(), None).await.unwrap();
    let world = LocalWorld::builder().data(folder.path()).start().await.unwrap();
    let heir = world.node().player("ada").join().await.unwrap();
    assert_eq!((imported.erasures, read(&heir, GUARDED[1], ReadMode::Safe).await), (Some(1), None));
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
        (Some("format = 4\nkind = 'directory'"), "upgrade"),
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
    operator.ban_in_advance("mallory").await.unwrap();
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
