//! Spreading the guarded versions that the directory has countersigned, and telling it when that is done.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::{Record, VersionParts, wire};
use derive_new::new;
use futures::future::join_all;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep};

use super::delivery::{Courier, Terms};
use super::modes::WriteMode;
use crate::records::Checker;

const SPREADING: Duration = Duration::from_secs(5);
/// How long word of a finished spread waits for a commit to travel with.
const CONFIRMATION: Duration = Duration::from_millis(250);
const UNCONFIRMED: usize = 16_384;
/// More than this to each holder would fill a home's uplink for long enough to spoil the ping.
const HEAVY: usize = 4 << 10;

pub(super) fn spreading_lane(bytes: usize) -> Lane {
    if bytes > HEAVY { Lane::Bulk } else { Lane::Play }
}

/// Delivers guarded versions, and remembers which the directory has yet to hear of.
#[derive(new)]
pub(super) struct Spreader {
    session: Arc<Session>,
    checker: Arc<Checker>,
    courier: Arc<Courier>,
    /// The times of versions that have been spread, which the directory has yet to hear.
    #[new(default)]
    spread: Mutex<Vec<u64>>,
    #[new(default)]
    has_spread: Notify,
}

impl Spreader {
    /// Spreads a record in the background. With too many writes under way, it is left to a super-peer.
    pub(super) async fn begin(self: &Arc<Self>, record: Record, lane: Lane) {
        if self.courier.has_room() {
            // The first poll sends it, so that this node's next call finds it at the holders.
            let mut spreading = Box::pin(self.clone().spread(record, lane));
            if futures::poll!(&mut spreading).is_pending() {
                self.session.tasks().spawn(spreading);
            }
        }
    }

    pub(super) fn take_spread(&self) -> Vec<u64> {
        std::mem::take(&mut self.spread.lock())
    }

    async fn spread(self: Arc<Self>, record: Record, lane: Lane) {
        let time = record.version().time().0;
        if self
            .courier
            .deliver(record, Terms { lane, ..WriteMode::Safe.into() }, Instant::now() + SPREADING)
            .await
            .is_ok()
        {
            let mut spread = self.spread.lock();
            if spread.len() < UNCONFIRMED {
                spread.push(time);
            }
            self.has_spread.notify_one();
        }
    }

    pub(super) async fn confirm_spreads(self: Arc<Self>) {
        loop {
            self.has_spread.notified().await;
            sleep(CONFIRMATION).await;
            let spread = self.take_spread();
            if !spread.is_empty() {
                // If this is lost, a super-peer spreads them again.
                let _ = self.session.report(wire::ReportRequest { spread, ..Default::default() }).await;
            }
        }
    }

    /// Spreads the records of writers that died before they could.
    pub(super) async fn spread_for_others(self: Arc<Self>, mut unspread: mpsc::Receiver<Vec<wire::Record>>) {
        while let Some(records) = unspread.recv().await {
            let lane = spreading_lane(records.iter().map(Message::encoded_len).sum());
            join_all(
                records
                    .into_iter()
                    .filter_map(|record| self.checker.verify_countersigned(record).ok())
                    .map(|record| self.clone().spread(record, lane)),
            )
            .await;
        }
    }
}
