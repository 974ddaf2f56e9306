//! What the commands share: signals, the world file and the ready line.

use std::path::Path;

use amphora::WorldFile;
use amphora_gateway::NdnFace;
use anyhow::{Context, Result};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

use crate::arguments::Serving;

pub(crate) type Stop = Shared<BoxFuture<'static, ()>>;

/// Returns at SIGINT or SIGTERM, or their like on Windows. It listens from the moment that it is called.
pub(crate) fn stop_signal() -> Result<Stop> {
    #[cfg(unix)]
    let signal = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        async move {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        }
    };
    #[cfg(windows)]
    let signal = crate::windows::stop_signal()?;
    Ok(signal.boxed().shared())
}

/// What `work` gives, or none if a signal comes first.
pub(crate) async fn unless_stopped<T, E>(
    stop: &Stop,
    work: impl Future<Output = Result<T, E>>,
) -> Result<Option<T>, E> {
    tokio::select! { done = work => done.map(Some), () = stop.clone() => Ok(None) }
}

pub(crate) fn read_world(path: &Path) -> Result<WorldFile> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read the world file {}", path.display()))?;
    WorldFile::from_bytes(&bytes).with_context(|| path.display().to_string())
}

/// Says that the command can serve: one line of JSON, or `text`.
pub(crate) fn announce(serving: &Serving, invite: Option<&str>, http: &[String], ndn: Option<&NdnFace>, text: &str) {
    let invite = invite.map(|invite| format!(r#""invite":{},"#, serde_json::json!(invite))).unwrap_or_default();
    let ndn = ndn.map(|face| format!(r#","ndn":"{}""#, face.address())).unwrap_or_default();
    let line = format!(r#"{{"event":"ready",{invite}"http":{}{ndn}}}"#, serde_json::json!(http));
    // A world keeps running though nobody reads its output.
    let _ = std::io::Write::write_all(
        &mut std::io::stdout(),
        format!("{}\n", if serving.json { &line } else { text }).as_bytes(),
    );
}
