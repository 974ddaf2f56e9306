use std::process::Stdio;

use crate::*;

#[test]
fn dev_serves_through_one_peer_what_was_put_through_another_and_exits_cleanly() {
    let dev = Process::start(program(), &["dev", "--peers", "3", "--bots", "2", "--http", "127.0.0.1:0"]).unwrap();
    assert_eq!((dev.ready["event"].as_str(), dev.ready["http"].as_array().unwrap().len()), (Some("ready"), 3));
    let at = |peer: usize, arguments: &[&str]| run(&[arguments, &["--url", dev.url(peer)]].concat());
    let mut watch =
        Process::spawn(command(program(), &["watch", "/café", "--url", dev.url(1)]).stdout(Stdio::piped())).unwrap();
    let mut changes = watch.lines().unwrap().map(Result::unwrap);
    assert_eq!(changes.next().unwrap(), "synced");

    at(0, &["put", "/café/a b", "héllo", "--mode", "safe", "--at", "5,6"]).unwrap();
    for mode in ["fast", "parallel", "safe"] {
        assert_eq!(at(2, &["get", "/café/a b", "--mode", mode]).unwrap(), "héllo");
    }
    let row = "/caf%C3%A9/a%20b\t6\t5,6\tpeer-0";
    assert_eq!(
        (at(1, &["ls", "/café", "--near", "0,0", "--radius", "9"]).unwrap(), changes.next().unwrap()),
        (row.into(), format!("put\t{row}"))
    );
    let attributes = |flags: &[&str]| {
        at(0, &[&["put", "/chest", "gold", "--mode", "safe"], flags].concat()).unwrap();
        let chest: serde_json::Value = serde_json::from_str(&at(1, &["ls", "/chest", "--json"]).unwrap()).unwrap();
        (chest["at"].is_array(), chest["expires"].is_number(), chest["metadata"] == "b2Fr")
    };
    assert_eq!(attributes(&["--at", "5,6", "--ttl", "3600", "--metadata", "oak"]), (true, true, true));
    assert_eq!([attributes(&[]), attributes(&["--ttl", "none"])], [(true, true, true), (true, false, true)]);
    assert_eq!(attributes(&["--at", "none", "--metadata", ""]), (false, false, false));
    at(0, &["put", "/guarded/bow", "yew", "--owner", "peer-1"]).unwrap();
    assert!(at(2, &["put", "/guarded/bow", "mine"]).unwrap_err().contains("peer-1"));
    at(1, &["rm", "/café/a b", "--mode", "safe"]).unwrap();
    assert_eq!(changes.next().unwrap(), "remove\t/caf%C3%A9/a%20b");
    assert!(at(2, &["get", "/café/a b", "--mode", "safe"]).unwrap_err().contains("not_found"));

    let folder = tempfile::tempdir().unwrap();
    let [source, copy] = ["source", "copy"].map(|name| folder.path().join(name).display().to_string());
    std::fs::write(&source, (0..700_000).map(|index| (index % 251) as u8).collect::<Vec<_>>()).unwrap();
    at(0, &["put", "/map", "--file", &source, "--mode", "safe"]).unwrap();
    at(1, &["get", "/map", "--output", &copy]).unwrap();
    assert!(std::fs::read(&source).unwrap() == std::fs::read(&copy).unwrap());
    assert!(at(1, &["put", "/studio/map", "--file", &source]).unwrap_err().contains("only the studio"));
    assert!(at(0, &["status"]).unwrap().contains("super-peer"));
    wait_until("the bots write", || at(0, &["ls", "/world/loot"]).unwrap().contains("bot-1")).unwrap();
    assert!(dev.stop("INT").unwrap().success());
}

#[test]
fn bad_input_names_its_cause_and_changes_nothing() {
    let (world, other) = (
        ProcessWorld::start(program(), "", &[]).unwrap(),
        ProcessWorld::start(program(), "", &["--no-keeper"]).unwrap(),
    );
    let (invite, data, fresh) = (world.directory.invite(), world.path("ada"), world.path("fresh"));
    let ada = world.peer(&["--data", &data]).unwrap();
    let (port, http) = (
        ada.json("/v1/status")["addresses"][0].as_str().unwrap().to_string(),
        ada.url(0).trim_start_matches("http://").to_string(),
    );
    std::fs::write(world.path("bad.toml"), "name = 'w'\ngroup_sise = 3").unwrap();

    fails(&["peer", "--invite", &invite[..40], "--data", &fresh], "cut short");
    fails(&["peer", "--invite", invite, "--at", "1;2"], "two finite numbers");
    fails(&["peer", "--invite", invite, "--at", "-1,2"], "outside the world");
    fails(&["peer", "--invite", invite, "--data", &fresh, "--listen", &port], "in use");
    fails(&["peer", "--invite", invite, "--data", &fresh, "--http", &http], "in use");
    fails(&["peer", "--invite", invite, "--data", &fresh, "--http", "192.0.2.1:80"], "--http-token");
    fails(&["peer", "--invite", invite, "--store", "sqlite"], "needs a data folder");
    fails(&["peer", "--invite", invite, "--data", &data], "in use by another node");
    fails(&["directory", "--data", &world.path("directory")], "in use by another node");
    fails(&["directory", "--data", &fresh, "--world", &world.path("bad.toml")], "line 2");
    fails(&["directory", "--data", &fresh, "--listen", &port], "in use");
    fails(&["directory", "--data", &fresh, "--listen", "nonsense"], "host:port");
    fails(&["dev", "--data", &fresh, "--http", &http], "--http");
    fails(&["get", "/a/../b", "--url", ada.url(0)], "not components");
    fails(&["loadtest", "play", "--traces", &fresh], "cannot read the traces");
    assert!(!Path::new(&fresh).exists());

    assert!(ada.stop("TERM").unwrap().success());
    fails(&["peer", "--invite", other.directory.invite(), "--data", &data], "belongs to another world");
    fails(&["status", "--url", &http], "start a node with");
}

#[test]
fn an_operator_mints_tickets_changes_rules_bans_and_releases() {
    let world = ProcessWorld::start(program(), "admission = 'ticket'", &[]).unwrap();
    let token = world.path("directory/operator.token");
    let operate = |arguments: &[&str]| run(&[arguments, &["--operator", &token]].concat()).unwrap();
    let ticket = operate(&["ticket", "--player", "ada"]);
    fails(&["peer", "--invite", world.directory.invite()], "only players with a ticket");
    let ada = world.peer(&["--ticket", &ticket]).unwrap();
    assert_eq!(ada.json("/v1/status")["player"], "ada");

    std::fs::write(world.path("rules.toml"), "[[rule]]\nprefix = '/news'\nwrite = 'studio'").unwrap();
    assert_eq!(operate(&["rules", &world.path("rules.toml")]), "/news write: \"anyone\" -> \"studio\"\nApplied.");
    std::fs::write(world.path("partial.toml"), "name = 'renamed'").unwrap();
    fails(&["rules", &world.path("partial.toml"), "--operator", &token], "--loosen");
    wait_until("the rule applies", || ada.call("PUT", "/v1/objects/news/1", b"x").unwrap().0 == 403).unwrap();
    let studio = world.peer(&["--ticket", &operate(&["ticket", "--player", "editor", "--role", "studio"])]).unwrap();
    assert_eq!(studio.call("PUT", "/v1/objects/news/1", b"x").unwrap().0, 200);

    operate(&["demote", "editor"]);
    wait_until("the role has gone", || studio.call("PUT", "/v1/objects/news/1", b"x").unwrap().0 == 403).unwrap();

    operate(&["ban", "ada"]);
    assert_eq!(ada.call("PUT", "/v1/objects/a", b"x").unwrap().0, 403);
    let says = |state: &str, player: &str| {
        operate(&["players"]).lines().any(|line| line.starts_with(state) && line.ends_with(player))
    };
    assert!(says("banned", "\"ada\""));
    wait_until("her group has a super-peer again", || says("online", "\"editor\"")).unwrap();
    assert_eq!(studio.json("/v1/players")["players"][0]["banned"], true);
    fails(&["peer", "--invite", world.directory.invite(), "--ticket", &ticket], "banned");
    operate(&["unban", "--player", "ada"]);
    world.peer(&["--ticket", &ticket]).unwrap();
    fails(&["ban", "Ada", "--operator", &token], "did you mean \"ada\"?");
    operate(&["ban", "eve", "--in-advance"]);
    assert!(operate(&["release", "ada"]).starts_with("amphora"));
}

#[test]
fn an_operator_makes_and_rotates_invites() {
    let world = ProcessWorld::start(program(), "", &["--relay-budget", "100kB"]).unwrap();
    let token = world.path("directory/operator.token");
    let invite = |flags: &[&str]| run(&[&["invite", "--operator", &token], flags].concat());
    assert_eq!(invite(&[]).unwrap(), world.directory.invite());
    assert!(invite(&["--expires", "soon"]).unwrap_err().contains("whole number"));
    let once = invite(&["--rotate", "--uses", "1", "--expires", "2h"]).unwrap();
    fails(&["peer", "--invite", world.directory.invite()], "withdrawn");
    let hidden =
        Process::start(program(), &["peer", "--invite", &once, "--hide-address", "--http", "127.0.0.1:0"]).unwrap();
    assert_eq!(hidden.json("/v1/status")["address_hidden"], true);
    fails(&["peer", "--invite", &once], "used as often");
}

#[test]
fn a_peer_gets_fresh_tickets_from_its_file_or_over_http() {
    let world = ProcessWorld::start(program(), "admission = 'ticket'\nreauthenticate_after = 4", &[]).unwrap();
    let ticket =
        |player| run(&["ticket", "--player", player, "--operator", &world.path("directory/operator.token")]).unwrap();
    std::fs::write(world.path("ticket"), ticket("ada") + "\r\n").unwrap();
    let ada = world.peer(&["--ticket-file", &world.path("ticket")]).unwrap();
    let bob = world.peer(&["--ticket", &ticket("bob")]).unwrap();
    let writes = |peer: &Process| peer.call("PUT", "/v1/objects/guarded/a", b"x").unwrap().0;
    wait_until("bob is late", || writes(&bob) == 401).unwrap();
    assert!(bob.json("/v1/status")["needs_ticket"] == true && writes(&ada) == 200);
    let body = serde_json::json!({ "ticket": ticket("bob") }).to_string();
    assert_eq!((bob.call("PUT", "/v1/ticket", body.as_bytes()).unwrap().0, writes(&bob)), (204, 200));
}
