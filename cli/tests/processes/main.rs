//! The `amphora` command, as separate processes on loopback.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod commands;
mod lifecycle;
mod mishaps;
mod saves;

use std::path::Path;

use amphora_loadtest::process::{Process, ProcessWorld, command, request, wait_until};

fn program() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_amphora"))
}

/// Runs a command to its end. Returns its output if it succeeded, and its complaint if not.
fn run(arguments: &[&str]) -> Result<String, String> {
    let output = command(program(), arguments).output().unwrap();
    let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap().trim_end().to_string();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[track_caller]
fn fails(arguments: &[&str], cause: &str) {
    let complaint = run(arguments).unwrap_err();
    assert!(complaint.contains(cause) && !complaint.contains("panicked"), "{arguments:?}: {complaint}");
}
