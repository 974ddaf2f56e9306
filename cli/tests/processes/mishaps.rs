//! What the command says when something is amiss.

use std::fs::{self, File};
use std::process::Stdio;

use amphora::testing::FolderCopy;

use crate::*;

/// Starts a node whose warnings go to a file.
fn start_logged(arguments: &[&str], log: &str) -> Process {
    let mut command = command(program(), arguments);
    command.arg("--json").env("AMPHORA_LOG", "amphora=warn").stdout(Stdio::piped()).stderr(File::create(log).unwrap());
    let mut process = Process::spawn(&mut command).unwrap();
    process.ready = serde_json::from_str(&process.lines().unwrap().next().unwrap().unwrap()).unwrap();
    process
}

#[test]
fn an_empty_world_file_is_refused_and_a_folder_that_runs_twice_gives_warnings() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let says = |log: &str, text: &str| fs::read_to_string(path(log)).unwrap().contains(text);
    fs::write(path("world.toml"), "\u{feff}# nothing yet\r\n").unwrap();
    fails(&["directory", "--data", &path("world"), "--world", &path("world.toml")], "the world file is empty");
    let world = start_logged(&["directory", "--data", &path("world")], &path("world.log"));

    let peer = |data: &str| {
        start_logged(
            &["peer", "--invite", world.invite(), "--player", "ada", "--data", &path(data)],
            &path(&format!("{data}.log")),
        )
    };
    peer("ada").stop("TERM").unwrap();
    FolderCopy::take(path("ada").as_ref()).unwrap().put_in(path("copy").as_ref()).unwrap();
    let _first = peer("ada");
    assert!(!says("world.log", "running twice"));
    let _second = peer("copy");
    wait_until("all three say so", || {
        ["world.log", "ada.log", "copy.log"].iter().all(|log| says(log, "running twice"))
    })
    .unwrap();
}

#[test]
fn check_names_what_is_damaged_and_a_start_refuses_it() {
    let ProcessWorld { directory, folder, .. } = ProcessWorld::start(program(), "", &[]).unwrap();
    let data = &folder.path().join("directory").display().to_string();
    fails(&["check", "--data", data], "in use");
    directory.stop("TERM").unwrap();
    assert!(run(&["check", "--data", data]).unwrap().contains("is sound"));
    fs::write(format!("{data}/directory.sqlite"), "").unwrap();
    let output = command(program(), &["check", "--data", data]).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stdout).contains("directory.sqlite is empty"));
    fails(&["directory", "--data", data], "directory.sqlite is empty");
    fails(&["check", "--data", &format!("{data}/nowhere")], "is not one of");
}

/// A limit on the size of files stands in for a full disk, which only root could make.
#[test]
fn a_start_on_a_disk_with_no_room_refuses_and_loses_nothing() {
    let world = ProcessWorld::start(program(), "", &[]).unwrap();
    let (data, invite) = (world.path("ada"), world.directory.invite().to_string());
    let ada = world.peer(&["--data", &data]).unwrap();
    assert_eq!(ada.call("PUT", "/v1/objects/a?mode=safe", b"x").unwrap().0, 200);
    ada.stop("TERM").unwrap();
    let member = world.path("directory");
    world.directory.stop("TERM").unwrap();
    for arguments in [&["directory", "--data", &member][..], &["peer", "--invite", &invite, "--data", &data]] {
        let limited = ["-c", r#"trap "" XFSZ; ulimit -f 0; exec "$0" "$@""#, program().to_str().unwrap()];
        let output = command("sh".as_ref(), &[&limited, arguments].concat()).output().unwrap();
        let (folder, complaint) = (arguments[arguments.len() - 1], String::from_utf8_lossy(&output.stderr));
        assert!(
            !output.status.success() && complaint.contains(folder) && complaint.contains("free some space"),
            "{complaint}"
        );
        assert!(run(&["check", "--data", folder]).unwrap().contains("is sound"));
    }
}

/// SQLite unlinks a temporary file at once, but the folder's time shows that there was one.
#[test]
fn an_erasure_needs_no_room_in_the_temporary_folder() {
    let (folder, temporary) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let data = folder.path().display().to_string();
    let mut command = command(program(), &["directory", "--data", &data, "--no-backups", "--json"]);
    let mut world = Process::spawn(command.env("SQLITE_TMPDIR", temporary.path()).stdout(Stdio::piped())).unwrap();
    world.ready = serde_json::from_str(&world.lines().unwrap().next().unwrap().unwrap()).unwrap();
    let ada =
        Process::start(program(), &["peer", "--invite", world.invite(), "--player", "ada", "--http", "127.0.0.1:0"])
            .unwrap();
    for (name, value) in [("guarded/large", vec![7; 24 << 20]), ("players/ada/save/telltale", vec![7])] {
        assert_eq!(ada.call("PUT", &format!("/v1/objects/{name}?mode=safe"), &value).unwrap().0, 200);
    }
    let touched = || temporary.path().metadata().unwrap().modified().unwrap();
    let before = touched();
    run(&["player", "erase", "ada", "--operator", &format!("{data}/operator.token")]).unwrap();
    let tells = |file: &str| {
        fs::read(folder.path().join(file)).is_ok_and(|bytes| bytes.windows(8).any(|part| part == b"telltale"))
    };
    let files = ["directory.sqlite", "directory.sqlite-wal", "keeper/objects.sqlite", "keeper/objects.sqlite-wal"];
    wait_until("both are written anew", || !files.into_iter().any(tells)).unwrap();
    assert_eq!(touched(), before);
}

#[test]
fn a_path_may_be_a_link_a_pipe_or_the_root_of_a_volume() {
    let world = ProcessWorld::start(program(), "", &[]).unwrap();
    let (ada, token) = (world.peer(&[]).unwrap(), world.path("directory/operator.token"));
    run(&["put", "/motd", "hello", "--mode", "safe", "--url", ada.url(0)]).unwrap();
    fs::create_dir_all(world.path("volume/lost+found")).unwrap();
    for (link, target) in [("to-volume", "volume"), ("to-file", "file")] {
        std::os::unix::fs::symlink(target, world.path(link)).unwrap();
    }
    run(&["get", "/motd", "--output", &world.path("to-file"), "--url", ada.url(0)]).unwrap();
    assert_eq!(fs::read(world.path("file")).unwrap(), b"hello");

    fails(&["export", &token, "--operator", &token], "would be lost");
    fails(
        &["get", "/motd", "--output", &world.path("directory/directory.sqlite"), "--url", ada.url(0)],
        "would be lost",
    );
    let script = r#""$0" export /dev/stdout --operator "$1" | "$0" import /dev/stdin --data "$2""#;
    let piped = ["-c", script, program().to_str().unwrap(), &token, &world.path("to-volume")];
    let output = command("sh".as_ref(), &piped).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("no list of erasures"), "{output:?}");
    assert!(Path::new(&world.path("to-volume")).is_symlink());
    assert!(run(&["check", "--data", &world.path("volume")]).unwrap().contains("is sound"));
}
