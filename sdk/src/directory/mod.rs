//! Running a member of a world's directory, with its keeper.

mod builder;
mod token;

use std::path::PathBuf;
use std::sync::Arc;

use amphora_directory::Member;
use amphora_net::{Endpoint, Latest, is_loopback};
use amphora_proto::{Error, Keypair, Result};
pub use builder::DirectoryBuilder;
use token::token;
use tokio::sync::watch;

use crate::Node;
use crate::backup::Schedule;
use crate::folder::{Folder, Kind, remedy};

/// A running member of a world's directory. Dropping it stops it as a crash would.
///
/// openraft logs routine events as errors, so give a `tracing` subscriber the filter `openraft=off`.
pub struct Directory {
    pub(crate) member: Arc<Member>,
    pub(crate) endpoint: Endpoint,
    key: Keypair,
    /// Its keeper or observer, once a leader has admitted it.
    node: watch::Receiver<Option<Result<Node>>>,
    backups: Option<Arc<Schedule>>,
    folder: Folder,
}

impl Directory {
    /// Starts to create a world in a data folder, or to reopen the one that is there.
    pub fn builder(data: impl Into<PathBuf>) -> DirectoryBuilder {
        DirectoryBuilder::new(data.into())
    }

    /// What players join with. It names every member that this one knows of, and holds until the invites are rotated.
    pub fn invite(&self) -> String {
        token(&self.key, &self.endpoint, &self.member).invite().to_string()
    }

    /// The world's secret, which is also in the data folder's `operator.token`.
    pub fn operator_token(&self) -> String {
        token(&self.key, &self.endpoint, &self.member).to_string()
    }

    /// Where others dial this member.
    pub fn addresses(&self) -> Vec<String> {
        self.endpoint.contact(self.endpoint.id()).addresses
    }

    /// Where it listens.
    pub fn socket(&self) -> std::net::SocketAddr {
        self.endpoint.socket()
    }

    /// Whether only this machine can reach it.
    pub fn is_local(&self) -> bool {
        self.addresses().iter().all(|address| is_loopback(address))
    }

    /// This member's id.
    pub fn id(&self) -> String {
        self.endpoint.id().to_string()
    }

    /// The member's own node: its keeper or, without one, an observer. None until the directory has had a leader.
    pub fn node(&self) -> Option<Node> {
        self.node.latest()?.ok()
    }

    /// Waits for [`Directory::node`].
    pub async fn wait_for_node(&self) -> Result<Node> {
        let mut node = self.node.clone();
        node.wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|node| node.clone())
            .unwrap_or_else(|| Err(Error::Unavailable("the directory has stopped".into())))
    }

    /// Returns only if the member stops by itself, as when its disk fails.
    pub async fn failed(&self) -> Error {
        let node = async {
            match self.wait_for_node().await {
                Ok(_) => std::future::pending().await,
                Err(error) => error,
            }
        };
        let member = async {
            let failure = self.member.failed().await;
            let remedy = remedy::from_backup(&self.folder.file(""), Kind::Directory);
            remedy.map_or(failure.clone(), |remedy| {
                Error::Local(format!("{failure}. `amphora check` says whether its folder is damaged. {remedy}"))
            })
        };
        tokio::select! { error = member => error, error = node => error }
    }

    /// Stops gracefully. On return its folder is free, and so is its port, unless QUIC has yet to drain a
    /// connection from the member's first moments. A member that this process then starts there waits for that, at most 36 s.
    pub async fn stop(self) {
        self.halt(true).await;
    }

    pub(crate) async fn halt(&self, gracefully: bool) {
        if let Some(node) = self.node() {
            if let Some(backups) = self.backups.as_ref().filter(|_| gracefully) {
                backups.close(&node).await;
            }
            node.stop(gracefully).await;
        }
        self.member.stop().await;
        self.endpoint.close().await;
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.endpoint.tasks().cancel();
    }
}
