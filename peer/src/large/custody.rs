//! The directory's own copy of a large guarded value, which makes it as safe as a small one.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session, within};
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::wire::holder_client::HolderClient;
use amphora_proto::{Certificate, Error, Name, NameKey, NodeId, Record, Result, Space, wire};
use bytes::Bytes;
use derive_new::new;
use tokio::sync::Semaphore;

use crate::shelf::Shelf;

/// Segments on their way to the directory, and from it. Each must arrive within its caller's patience on a slow link.
const AT_ONCE: usize = 2;
/// Segments that writers may have this node waiting to deposit.
const ERRANDS: usize = 32;
const PATIENCE: Duration = Duration::from_secs(10);

/// Deposits segments with the directory, and fetches them back.
#[derive(new)]
pub(crate) struct Custody {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    #[new(value = "Semaphore::new(AT_ONCE)")]
    depositing: Semaphore,
    #[new(value = "Semaphore::new(AT_ONCE)")]
    fetching: Semaphore,
    #[new(value = "Semaphore::new(ERRANDS)")]
    errands: Semaphore,
}

impl Custody {
    /// Gets a segment to the directory: through a holder that has it, which spares the writer's uplink, or else from here.
    pub(super) async fn secure(&self, segment: &Record, holder: Option<NodeId>, patience: Duration) -> Result<()> {
        let _turn = self.depositing.acquire().await;
        if let Some(holder) = holder {
            let asked = async {
                let mut client = HolderClient::new(self.session.endpoint.channel(holder, Lane::Play).await?);
                within(patience / 2, client.deposit(wire::DepositRequest { name: segment.name().key() })).await
            };
            if asked.await.is_ok() && self.confirms(segment, patience).await {
                return Ok(());
            }
        }
        self.deposit(segment, patience).await
    }

    /// Whether the directory has a segment. A holder's word for that is not enough.
    async fn confirms(&self, segment: &Record, patience: Duration) -> bool {
        self.deposit(&segment.header_only(), patience).await.is_ok()
    }

    /// Sends the directory a segment, or an upload's lease. A segment's header alone only asks whether it is there.
    pub(super) async fn deposit(&self, record: &Record, patience: Duration) -> Result<()> {
        let lane = if record.content().is_some_and(|content| !content.is_empty()) { Lane::Bulk } else { Lane::Play };
        let call = |mut client: DirectoryClient<_>| async move { client.deposit(record.to_wire()).await };
        self.session.directory.change(lane, patience, call).await.map(drop).map_err(harmless)
    }

    /// Deposits a segment that this node holds, at its writer's word or, with none, of its own accord.
    pub(crate) async fn deposit_held(&self, name: Name, writer: Option<&Certificate>) -> Result<()> {
        let busy = |_| Error::RateLimited("this node is depositing enough segments already".into());
        let _errand = self.errands.try_acquire().map_err(busy)?;
        let held = self.shelf.run(move |shelf| shelf.get(Space::Segments, &name)).await?;
        let record = held.ok_or_else(|| Error::Unavailable("this node does not have the segment".into()))?.record;
        if writer.is_some_and(|writer| record.signer().is_none_or(|signer| signer.key != writer.key)) {
            return Err(Error::Forbidden("only a segment's writer may have it deposited".into()));
        }
        self.deposit(&record, PATIENCE).await
    }

    /// A segment of a committed value, if the directory has it. Of an upload's own name, only whether it has.
    pub(crate) async fn fetch(&self, name: &Name, patience: Duration) -> Result<Option<Bytes>> {
        let _turn = self.fetching.acquire().await;
        let call =
            |mut client: DirectoryClient<_>| async move { client.fetch(wire::FetchRequest { name: name.key() }).await };
        Ok(self.session.directory.change(Lane::Bulk, patience, call).await.map_err(harmless)?.content)
    }
}

/// Nobody sees a deposit until its transaction, so one that may have arrived has changed nothing.
fn harmless(error: Error) -> Error {
    if error.may_have_changed() { Error::Unavailable(error.to_string()) } else { error }
}
