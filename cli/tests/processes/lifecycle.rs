use std::os::unix::fs::PermissionsExt;

use crate::*;

#[test]
fn after_every_process_is_killed_and_started_again_every_safe_write_is_there() {
    let mut world = ProcessWorld::start(program(), "", &[]).unwrap();
    assert_eq!(std::fs::metadata(world.path("directory/operator.token")).unwrap().permissions().mode() & 0o777, 0o600);
    let start = |world: &ProcessWorld| {
        [world.peer(&["--player", "ada", "--data", &world.path("ada")]), world.peer(&[]), world.peer(&[])]
            .map(Result::unwrap)
    };
    let (peers, invite) = (start(&world), world.directory.invite().to_string());
    let (id, path) = (peers[0].json("/v1/status")["node"].clone(), |object: usize| {
        format!("/v1/objects/{}/{object}?mode=safe", ["plain", "guarded"][object % 2])
    });
    for object in 0..60 {
        assert_eq!(peers[object % 3].call("PUT", &path(object), &[object as u8; 3000]).unwrap().0, 200);
    }
    assert_eq!(peers[1].call("DELETE", &path(0), &[]).unwrap().0, 204);
    world.directory.signal("KILL").unwrap();
    drop(peers);

    wait_until("the folder is free", || {
        Process::start(program(), &["directory", "--data", &world.path("directory")])
            .map(|again| world.directory = again)
            .is_ok()
    })
    .unwrap();
    assert_eq!(world.directory.invite(), invite);
    let peers = start(&world);
    assert_eq!((&peers[0].json("/v1/status")["node"], peers[2].call("GET", &path(0), &[]).unwrap().0), (&id, 404));
    for object in 1..60 {
        assert_eq!(peers[2].call("GET", &path(object), &[]).unwrap(), (200, vec![object as u8; 3000]));
    }
}

#[test]
fn healthz_tells_when_a_node_has_lost_all_contact_and_suspended_nodes_rejoin() {
    let world = ProcessWorld::start(program(), "", &["--no-keeper"]).unwrap();
    let [ada, bob] = [(); 2].map(|()| world.peer(&[]).unwrap());
    let health = |peer: &Process| peer.call("GET", "/healthz", &[]).unwrap().0;
    assert_eq!(health(&bob), 200);
    [&world.directory, &ada].iter().for_each(|process| process.signal("STOP").unwrap());
    wait_until("it notices", || health(&bob) == 503).unwrap();
    assert_eq!(bob.call("PUT", "/v1/objects/a?mode=safe", b"x").unwrap().0, 503);

    world.directory.signal("CONT").unwrap();
    let is_alone = wait_until("it leads alone", || health(&bob) == 200 && bob.json("/v1/status")["population"] == 1);
    assert!(is_alone.is_ok(), "{}", bob.json("/v1/status"));
    assert_eq!(bob.call("PUT", "/v1/objects/a?mode=safe", b"while ada slept").unwrap().0, 200);
    ada.signal("CONT").unwrap();
    wait_until("the sleeper is back", || {
        [&ada, &bob]
            .iter()
            .all(|peer| peer.json("/v1/status")["members"] == 2 && peer.json("/v1/status")["overlay_copies"] == 1)
    })
    .unwrap();
    assert_eq!(ada.call("GET", "/v1/objects/a", &[]).unwrap().1, b"while ada slept");
}

#[test]
fn members_join_are_listed_take_over_and_are_removed() {
    let world = ProcessWorld::start(program(), "", &["--http", "127.0.0.1:0"]).unwrap();
    let (_second, third) =
        (world.member("second", &["--no-keeper"]).unwrap(), world.member("third", &["--no-keeper"]).unwrap());
    let token = world.path("directory/operator.token");
    let _keeper =
        Process::start(program(), &["peer", "--keeper", "--operator", &token, "--data", &world.path("keeper")])
            .unwrap();
    let (ada, members) = (world.peer(&[]).unwrap(), || run(&["members", "--operator", &token]).unwrap());
    let listed = members();
    assert_eq!((listed.matches("leader").count(), listed.matches("follower").count()), (1, 2), "{listed}");
    assert_eq!(world.directory.json("/v1/map")["directory"].as_array().unwrap().len(), 3);
    assert_eq!(
        request("PUT", &format!("{}/v1/objects/a", world.directory.url(0)), &[], "x").unwrap().status(),
        404,
        "a directory's HTTP changes nothing"
    );

    world.directory.signal("KILL").unwrap();
    assert_eq!(ada.call("PUT", "/v1/objects/guarded/a", b"x").unwrap().0, 200);
    run(&[
        "members",
        "--operator",
        &token,
        "--remove",
        &listed.lines().find(|line| line.contains("leader")).unwrap()[..16],
    ])
    .unwrap();
    assert_eq!(members().lines().count(), 2);
    assert!(third.stop("TERM").unwrap().success());
}

#[test]
#[cfg(target_os = "linux")]
fn whole_nodes_find_each_other_s_objects_in_a_world_of_which_each_has_only_a_part() {
    let scenario =
        ["loadtest", "scale", "--only", "map", "--nodes", "300", "--group-size", "5", "--seconds", "9", "--json"];
    let report: serde_json::Value = serde_json::from_str(&run(&scenario).unwrap()).unwrap();
    let table = &report["runs"][0]["tables"][0];
    let figure = |name: &str| {
        let column = table["columns"].as_array().unwrap().iter().position(|column| column == name).unwrap();
        table["rows"][0][column].as_u64().unwrap()
    };
    assert!(figure("groups") >= 60 && figure("checked rounds") > 0 && figure("failed") == 0, "{report}");
}
