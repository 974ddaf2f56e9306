//! Hosting a world from inside a game.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::thread::JoinHandle;

use amphora_proto::{Error, Invite, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{Directory, DirectoryBuilder};

/// How often the state of a world that is up is looked at.
const REPORT: std::time::Duration = std::time::Duration::from_secs(1);

/// A world's directory and keeper on a thread of their own, as a "Host game" button needs. Nothing but dropping it waits.
///
/// ```
/// use amphora::polled::{Client, Host, HostState};
///
/// # fn main() -> amphora::Result<()> {
/// # let folder = tempfile::tempdir().unwrap();
/// # let folder = folder.path();
/// let host = Host::start(amphora::Directory::builder(folder.join("world")))?;
/// let client = loop {
///     match host.state() {
///         HostState::Up { own_invite, .. } => break Client::start(amphora::Node::builder(own_invite))?,
///         HostState::Failed(error) => return Err(error),
///         _ => {} // Draw the frame.
///     }
/// };
/// # Ok(()) }
/// ```
pub struct Host {
    state: Arc<Mutex<HostState>>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

/// How far a [`Host`] has got.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum HostState {
    /// Players cannot join yet.
    Starting,
    /// Players can join.
    #[non_exhaustive]
    Up {
        /// For friends.
        invite: String,
        /// For the host's own player. The address that friends use may not work from this side of the router.
        own_invite: String,
        /// Why the last automatic backup failed, if it did. Show it to the host.
        backup_fault: Option<String>,
    },
    /// The world has stopped as it was told to, and its folder is free.
    Stopped,
    /// It could not start, or has stopped by itself.
    Failed(Error),
}

impl Host {
    /// Starts to create or reopen a world, and returns at once.
    pub fn start(builder: DirectoryBuilder) -> Result<Self> {
        let failed = |error| Error::Local(format!("cannot start the world's thread: {error}"));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let (state, (stop, stopping)) = (Arc::new(Mutex::new(HostState::Starting)), oneshot::channel());
        let shared = state.clone();
        let work = move || {
            let ended = runtime.block_on(Box::pin(run(builder, &shared, stopping)));
            drop(runtime);
            *shared.lock() = ended.map_or_else(HostState::Failed, |()| HostState::Stopped);
        };
        let thread = std::thread::Builder::new().name("amphora-host".into()).spawn(work).map_err(failed)?;
        Ok(Self { state, stop: Some(stop), thread: Some(thread) })
    }

    /// The world as it is now.
    pub fn state(&self) -> HostState {
        self.state.lock().clone()
    }

    /// Starts to stop gracefully. Let the host's own player leave first. After [`HostState::Stopped`], dropping it takes no time.
    pub fn stop(&mut self) {
        self.stop = None;
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.stop();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn own_invite(directory: &Directory) -> Result<String> {
    let (mut invite, socket) = (directory.invite().parse::<Invite>()?, directory.socket());
    // Last, so that a node which is given addresses beyond loopback still listens there, and is seen from there.
    let near = if socket.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { socket.ip() };
    invite
        .addresses
        .extend(Some(SocketAddr::new(near, socket.port()).to_string()).filter(|near| !invite.addresses.contains(near)));
    Ok(invite.to_string())
}

async fn run(builder: DirectoryBuilder, state: &Mutex<HostState>, stopping: oneshot::Receiver<()>) -> Result<()> {
    let directory = builder.start().await?;
    let report = async {
        loop {
            let backup_fault = directory.node().and_then(|node| node.status().backup_fault);
            *state.lock() =
                HostState::Up { invite: directory.invite(), own_invite: own_invite(&directory)?, backup_fault };
            tokio::time::sleep(REPORT).await;
        }
    };
    let ended = tokio::select! { biased; ended = report => ended, _ = stopping => Ok(()), error = directory.failed() => Err(error) };
    directory.stop().await;
    ended
}
