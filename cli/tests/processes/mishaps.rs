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
fn an_empty_world_file_and_a_folder_that_runs_twice_give_warnings() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let says = |log: &str, text: &str| fs::read_to_string(path(log)).unwrap().contains(text);
    fs::write(path("world.toml"), "\u{feff}# nothing yet\r\n").unwrap();
    let world =
        start_logged(&["directory", "--data", &path("world"), "--world", &path("world.toml")], &path("world.log"));
    assert!(says("world.log", "world.toml is empty"));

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
