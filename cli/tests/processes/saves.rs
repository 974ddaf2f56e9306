//! A save's whole life, by the command.

use crate::*;

const SAVE: &str = "/players/ada/save/game";

#[test]
fn a_save_is_restored_played_offline_settled_exported_and_erased() {
    let world = ProcessWorld::start(program(), "", &[]).unwrap();
    let start = || world.peer(&["--player", "ada", "--data", &world.path("ada"), "--allow-offline"]).unwrap();
    let at = |peer: &Process, arguments: &[&str]| run(&[arguments, &["--url", peer.url(0)]].concat()).unwrap();
    let ada = start();
    let [good, bad] = ["level 9", "oops"].map(|value| at(&ada, &["put", SAVE, value]));
    let history = at(&ada, &["history", SAVE]);
    assert_eq!(history.lines().map(|line| line.split('\t').next().unwrap()).collect::<Vec<_>>(), [&bad, &good]);
    assert_eq!(at(&ada, &["get", SAVE, "--version", &good]), "level 9");
    fails(&["restore", SAVE, "--version", "7", "--url", ada.url(0)], "has no version");
    let restored = at(&ada, &["restore", SAVE, "--version", &good]);

    ada.stop("KILL").unwrap();
    let token = world.path("directory/operator.token");
    let studio = run(&["ticket", "--player", "support", "--role", "studio", "--operator", &token]).unwrap();
    let met = at(&world.peer(&["--ticket", &studio]).unwrap(), &["put", SAVE, "mended"]);
    world.directory.signal("STOP").unwrap();
    let ada = start();
    let loaded = request("GET", &format!("{}/v1/objects{SAVE}?offline=true", ada.url(0)), &[], ()).unwrap();
    assert_eq!(loaded.headers()["amphora-source"], "offline");
    assert_eq!(at(&ada, &["get", SAVE, "--offline"]), "level 9");
    assert_eq!(ada.call("PUT", "/v1/objects/players/ada/hat?offline=true", b"red").unwrap().0, 202);
    assert_eq!(at(&ada, &["ls", "/players/ada", "--offline"]).lines().count(), 2);
    at(&ada, &["put", SAVE, "level 10", "--offline"]);
    ada.stop("KILL").unwrap();
    world.directory.signal("CONT").unwrap();
    let ada = start();
    wait_until("it meets its conflict", || ada.json("/v1/status")["stuck"] == 1).unwrap();
    assert_eq!(
        ada.json("/v1/queue")["queue"][0]["conflict"],
        serde_json::json!({"name": SAVE, "expected": restored, "current": met})
    );
    assert!(at(&ada, &["queue"]).starts_with("2\t"));
    fails(&["queue", "--discard", "1", "--url", ada.url(0)], "no write 1");
    at(&ada, &["queue", "--retry", "2"]);
    wait_until("it is made", || at(&ada, &["get", SAVE, "--mode", "safe"]) == "level 10").unwrap();

    let bob = world.peer(&["--player", "bob"]).unwrap();
    std::fs::write(
        world.path("gift.json"),
        r#"{"writes": [{"name": "/players/bob/save/gift", "value": "aGF0", "if_absent": true}]}"#,
    )
    .unwrap();
    let offer = at(&ada, &["offer", "make", &world.path("gift.json"), "--to", "bob"]);
    assert!(at(&bob, &["offer", "inspect", &offer]).contains("aGF0"));
    at(&bob, &["offer", "accept", &offer]);
    fails(&["offer", "withdraw", &offer, "--url", ada.url(0)], "already been accepted");

    run(&["player", "export", "ada", &world.path("ada.zip"), "--operator", &token]).unwrap();
    assert!(std::fs::read(world.path("ada.zip")).unwrap().starts_with(b"PK"));
    assert!(run(&["player", "erase", "ada", "--operator", &token]).unwrap().contains("What remains"));
    assert_eq!(at(&world.peer(&["--player", "ada"]).unwrap(), &["history", SAVE]), "");
}
