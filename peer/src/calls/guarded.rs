//! Transactions and safe reads of guarded names, which go to the directory.

use std::collections::HashMap;
use std::sync::Arc;

use amphora_net::Session;
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::wire::history_request::Wanted;
use amphora_proto::wire::write::Action;
use amphora_proto::{Error, Name, NameKey, Record, Result, Version, VersionParts, WorldTime, status, wire};
use derive_new::new;
use prost::Message;
use tokio::time::Instant;

use super::commits::Commits;
use super::delivery::Written;
use super::floors::{Floor, Floors};
use super::pace::Pace;
use super::spreader::{Spreader, spreading_lane};
use crate::asking::Lookout;
use crate::records::Checker;
use crate::seats::Ledgers;

/// The game's calls on guarded names.
#[derive(new)]
#[new(visibility = "pub(super)")]
pub struct Guarded {
    session: Arc<Session>,
    checker: Arc<Checker>,
    ledgers: Arc<Ledgers>,
    lookout: Arc<Lookout>,
    pace: Arc<Pace>,
    floors: Arc<Floors>,
    commits: Arc<Commits>,
    spreader: Arc<Spreader>,
}

impl Guarded {
    /// Commits a transaction. Returns the header of each object that it changed.
    pub async fn commit(&self, mut transaction: wire::Transaction, deadline: Instant) -> Result<Vec<Record>> {
        self.lookout.be_in_touch(deadline).await?;
        self.pace.admit(transaction.writes.len())?;
        transaction.home = self.ledgers.group().map(|group| group.home());
        let reply = self.commits.submit(&transaction, deadline).await?;
        if let Some(refusal) = reply.refusal {
            return Err(status::from_refusal(refusal));
        }
        let lane = spreading_lane(transaction.encoded_len());
        let contents: HashMap<_, _> = transaction
            .writes
            .into_iter()
            .filter_map(|write| {
                if let Some(Action::Put(value)) = write.action { Some((write.name, value.content)) } else { None }
            })
            .collect();
        let mut records = Vec::with_capacity(reply.records.len());
        for header in reply.records {
            let record = self
                .checker
                .verify_countersigned(header)
                .map_err(|error| Error::OutcomeUnknown(format!("the directory's receipt is bad: {error}")))?;
            self.floors.note(&record);
            // A repeat may have encrypted or segmented its values afresh; a super-peer spreads those.
            let whole = wire::Record { content: contents.get(record.name().as_key()).cloned(), ..record.to_wire() };
            if let Ok(whole) = self.checker.verify_countersigned(whole) {
                self.spreader.begin(whole, lane).await;
            }
            records.push(record);
        }
        Ok(records)
    }

    /// A linearizable read.
    pub async fn read(&self, name: &Name, deadline: Instant) -> Result<Option<Record>> {
        self.lookout.be_in_touch(deadline).await?;
        let call =
            |mut client: DirectoryClient<_>| async move { client.read(wire::ReadRequest { name: name.key() }).await };
        let reply = self.session.directory.ask(deadline - Instant::now(), call).await?;
        let record = reply.record.map(|record| self.checker.verify_countersigned(record)).transpose()?;
        match &record {
            Some(record) => self.floors.note(record),
            None => {
                let version = Version::new(WorldTime(reply.time), u64::MAX);
                self.floors.raise(name, Floor { version, ends: WorldTime(0), reign: Some(reply.reign) })
            }
        }
        Ok(record)
    }

    /// Asks the directory about a name's versions. What it gives may be old, so it is neither spread nor a floor.
    pub async fn recall(
        &self,
        name: &Name,
        wanted: Wanted,
        deadline: Instant,
    ) -> Result<(wire::HistoryReply, Option<Record>)> {
        self.lookout.be_in_touch(deadline).await?;
        let request = wire::HistoryRequest { name: name.key(), wanted: Some(wanted) };
        let call = |mut client: DirectoryClient<_>| {
            let request = request.clone();
            async move { client.history(request).await }
        };
        let mut reply = self.session.directory.ask(deadline - Instant::now(), call).await?;
        let record = reply.record.take().map(|record| self.checker.verify_countersigned(record)).transpose()?;
        Ok((reply, record))
    }
}

/// What has become of a version that the directory has committed.
pub fn committed(version: Version) -> Written {
    Written { version, durable: true, kept: true, queued: None }
}

/// What has become of a write that waits in its node's queue under this id, or that was made from there.
pub fn from_queue(version: Version, queued: Option<u64>, kept: bool) -> Written {
    Written { version, durable: queued.is_none(), kept, queued }
}
