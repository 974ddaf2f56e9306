//! Keeping a node that the command runs in fresh tickets.

use std::path::Path;
use std::time::Duration;

use amphora::{Node, Operator};
use anyhow::{Result, ensure};

const LOOK: Duration = Duration::from_millis(500);

pub(crate) fn read(file: &Path) -> Result<String> {
    ensure!(file.exists(), "cannot read the ticket in {}: there is no such file", file.display());
    Ok(Operator::read_token(file)?)
}

/// Shows a ticket from `source` whenever the world wants one. It never returns.
pub(crate) async fn keep_fresh(node: Node, source: impl Fn() -> Result<String>) {
    let mut complaint = None;
    loop {
        tokio::time::sleep(LOOK).await;
        if !node.status().needs_ticket {
            complaint = None;
        } else if let Err(error) = async { anyhow::Ok(node.reauthenticate(source()?).await?) }.await {
            let why = format!("{error:#}");
            if complaint.replace(why.clone()).is_none_or(|last| last != why) {
                eprintln!("warning: the world wants a fresh ticket: {why}");
            }
        }
    }
}
