//! Hearing the names that are being rewritten from their writers, who send holders only some of the versions.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amphora_net::{Session, TakeLatest, Tasks};
use amphora_proto::{Contact, Filter, Name, NameKey, NodeId, Record, Result, wire};
use derive_new::new;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

use super::listening::{Listener, amendments};
use crate::feeds::SharedView;
use crate::holder::Chores;
use crate::records::TAPPED;

/// A writer that could not be tapped is not tried again for this long.
const SHUNNED: Duration = Duration::from_secs(5);
/// The names of one writer whose last version is remembered, in case it dies.
const REMEMBERED: usize = 64;

/// Gives each watch its taps.
#[derive(new)]
pub(super) struct Tapper {
    session: Arc<Session>,
    chores: Arc<Chores>,
    listener: Arc<Listener>,
}

pub(super) struct Taps {
    tapper: Arc<Tapper>,
    shared: Arc<SharedView>,
    tasks: Tasks,
    filter: watch::Sender<Filter>,
    /// The writers that are tapped, are about to be, or have just failed to be.
    writers: Arc<Mutex<Vec<NodeId>>>,
}

impl Drop for Taps {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}

impl Taps {
    pub(super) fn new(tapper: Arc<Tapper>, shared: Arc<SharedView>, filter: Filter) -> Self {
        Self {
            tasks: tapper.session.tasks().child(),
            tapper,
            shared,
            filter: watch::Sender::new(filter),
            writers: Arc::default(),
        }
    }

    pub(super) fn aim(&self, filter: &Filter) {
        self.filter.send_if_modified(|old| *old != *filter && std::mem::replace(old, filter.clone()) != *filter);
    }

    /// Taps a writer that a holder has named, unless that has been done.
    pub(super) fn open(&self, contact: &Contact) {
        let (writer, mut writers) = (contact.id, self.writers.lock());
        if writer == self.tapper.session.id() || writers.len() >= TAPPED || writers.contains(&writer) {
            return;
        }
        writers.push(writer);
        self.tapper.session.endpoint.learn(contact);
        let tap = Tap { tapper: self.tapper.clone(), shared: self.shared.clone(), writer, last: HashMap::new() };
        let (filters, writers) = (self.filter.subscribe(), self.writers.clone());
        self.tasks.spawn(async move {
            tap.run(filters).await;
            writers.lock().retain(|other| *other != writer);
        });
    }
}

struct Tap {
    tapper: Arc<Tapper>,
    shared: Arc<SharedView>,
    writer: NodeId,
    last: HashMap<Name, Record>,
}

impl Tap {
    async fn run(mut self, filters: watch::Receiver<Filter>) {
        let ended = self.listen(filters).await;
        let short = self.writer.short();
        self.shared.tapped.send_if_modified(|tapped| tapped.extract_if(.., |other| *other == short).count() > 0);
        let Err(error) = ended else { return };
        tracing::debug!("the tap of {} ended: {error}", self.writer);
        // The writer may have died before any holder had what this watch has shown.
        self.shared.gap.fetch_or(!self.last.is_empty(), Relaxed);
        self.last.into_values().for_each(|record| self.tapper.chores.pursue(record));
        sleep(SHUNNED).await;
    }

    async fn listen(&mut self, mut filters: watch::Receiver<Filter>) -> Result<()> {
        let request =
            |filter: &Filter| wire::FollowRequest { filter: Some(filter.to_wire()), tap: true, ..Default::default() };
        let first = request(&filters.take_latest());
        let mut feed =
            self.tapper.listener.listen(&self.shared, self.writer, first, amendments(filters, request)).await?;
        self.shared.tapped.send_modify(|tapped| tapped.push(self.writer.short()));
        while let Some((records, _)) = feed.next().await? {
            for record in records {
                if self.last.len() < REMEMBERED || self.last.contains_key(record.name()) {
                    self.last.insert(record.name().detached(), record);
                }
            }
        }
        Ok(())
    }
}
