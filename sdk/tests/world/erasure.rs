//! A player's export and erasure.

use std::io::Read;
use std::path::{Path, PathBuf};

use amphora::testing::Machine;

use crate::*;

const MARK: &str = "a telltale of Ada's";
const SAVE: &str = "/players/p0/save/telltale";
const NOTE: &str = "/players/p0/note";

/// The files under a folder that have a value with the mark, or the save's name.
fn telling(folder: &Path) -> Vec<PathBuf> {
    let tells =
        |file: &Path| std::fs::read(file).is_ok_and(|bytes| bytes.windows(8).any(|window| window == b"telltale"));
    let entries = std::fs::read_dir(folder).unwrap().flatten().map(|entry| entry.path());
    entries
        .flat_map(|path| if path.is_dir() { telling(&path) } else { Vec::from_iter(tells(&path).then_some(path)) })
        .collect()
}

async fn play(cluster: &Cluster) -> Node {
    let ada = node(cluster, 0);
    for value in [MARK.repeat(20_000), MARK.into()] {
        ada.put(SAVE, value.clone()).await.unwrap();
        ada.put("/players/p0/farm/1", value.clone()).await.unwrap();
        ada.put(NOTE, value).at(500.0, 500.0).safe().await.unwrap();
    }
    ada.put("/players/p0/map", MARK.repeat(20_000)).safe().await.unwrap();
    ada.delete("/players/p0/farm/1").await.unwrap();
    ada.put("/world/sign", "shared").safe().await.unwrap();
    ada
}

const WORLD: &str = "[[rule]]\nprefix = '/players/{player}/farm'\nguarded = true\nhistory = 5";

#[tokio::test]
async fn an_erased_player_is_in_no_file_even_of_those_who_were_away() {
    let cluster = Cluster::start(Layout { members: 3, keeper: true, disk: true, ..layout(WORLD) }).await.unwrap();
    cluster.join_with(|builder| builder.allow_offline(true)).await.unwrap();
    cluster.join_all([Position::new(500.0, 500.0); 2]).await.unwrap();
    settle(&cluster).await;
    let (ada, bob) = (play(&cluster).await, node(&cluster, 1));
    bob.put("/players/p1/save/game", "Bob's").await.unwrap();
    // These leave receipts of another player's that have the save's name.
    for _ in ["accepted", "refused"] {
        let offer = ada.transaction().create(format!("{SAVE}-gift"), "").offer("p1", PATIENCE).await.unwrap();
        let _ = bob.accept(offer).await;
    }
    assert!(read(&bob, "/players/p0/map", ReadMode::Safe).await.is_some());
    let (old_key, mut watch) =
        (peer(&ada).session.certificate_and_key().1, Mirror::of(bob.watch_prefix("/players/p0")).await);
    settle(&cluster).await;
    let machines = [0, 1, 2].map(Machine::Member).into_iter().chain([0, 1, 2].map(Machine::Player));
    assert!(machines.clone().all(|machine| !telling(&cluster.folder_of(machine)).is_empty()));
    let away = [Machine::Player(2), Machine::Member(lose_the_leader(&cluster).await)];
    cluster.kill(2).await;

    is_refused(bob.erase_player("p0").await, "forbidden", "studio");
    cluster.operator().await.unwrap().node().erase_player("p0").await.unwrap();
    for machine in machines.filter(|machine| !away.contains(machine)).chain(away) {
        cluster.boot(machine).await.unwrap();
        let is_clear = async || {
            Some(telling(&cluster.folder_of(machine)))
                .filter(|files| !files.is_empty())
                .map_or(Ok(()), |files| Err(format!("{machine:?}: {files:?}")))
        };
        amphora::testing::until(Duration::from_secs(60), is_clear).await.unwrap();
    }
    is_refused(ada.put(NOTE, MARK).safe().await, "forbidden", "erased");
    watch.comes_to(&[]).await;
    cluster.kill(0).await;
    settle(&cluster).await;
    all_read(&cluster, NOTE, None).await;
    all_read(&cluster, "/world/sign", Some("shared")).await;
    assert_eq!(read(&bob, "/players/p1/save/game", ReadMode::Safe).await.unwrap(), "Bob's");

    let heir = cluster.builder().player("p0").join().await.unwrap();
    assert_ne!(peer(&heir).session.certificate_and_key().1.id(), old_key.id());
    assert!(heir.history(SAVE).await.unwrap().is_empty() && heir.list("/players/p0").await.unwrap().objects.is_empty());
    heir.put(SAVE, "anew").if_absent().await.unwrap();
    heir.put(NOTE, "anew").safe().await.unwrap();
    assert_eq!(read(cluster.operator().await.unwrap().node(), SAVE, ReadMode::Safe).await.unwrap(), "anew");
    assert_eq!(read(&bob, NOTE, ReadMode::Safe).await.unwrap(), "anew");
}

#[tokio::test]
async fn an_export_has_all_of_a_player_in_the_clear_and_nothing_of_another() {
    let (cluster, folder) = (start(layout(WORLD), 2).await, tempfile::tempdir().unwrap());
    let (_, bob, path) = (play(&cluster).await, node(&cluster, 1), folder.path().join("ada.zip"));
    bob.put("/world/door", "Bob's").safe().await.unwrap();
    is_refused(bob.export_player("p0", &path).await, "forbidden", "studio");
    cluster.operator().await.unwrap().node().export_player("p0", &path).await.unwrap();

    let mut zip = zip::ZipArchive::new(std::fs::File::open(path).unwrap()).unwrap();
    let index: serde_json::Value = serde_json::from_reader(zip.by_name("index.json").unwrap()).unwrap();
    let mut found = std::collections::BTreeMap::new();
    for object in index["objects"].as_array().unwrap() {
        let files = [object]
            .into_iter()
            .chain(object["history"].as_array().unwrap())
            .filter_map(|version| version["file"].as_str());
        let text = |file| {
            let mut text = String::new();
            zip.by_name(file).unwrap().read_to_string(&mut text).unwrap();
            text
        };
        found.insert(object["name"].as_str().unwrap(), files.map(text).collect::<Vec<_>>());
    }
    let (small, large) = (MARK.to_string(), MARK.repeat(20_000));
    let both = vec![small.clone(), large.clone()];
    let expected = [
        (SAVE, both.clone()),
        ("/players/p0/farm/1", both),
        (NOTE, vec![small]),
        ("/players/p0/map", vec![large]),
        ("/world/sign", vec!["shared".into()]),
    ];
    assert!(found == expected.into(), "{index:#}");
}
