//! Hearing one feed: a holder's, or by a tap, a writer's own.

use std::sync::Arc;

use amphora_net::{Lane, Session, TakeLatest, within};
use amphora_proto::wire::holder_client::HolderClient;
use amphora_proto::{Error, NodeId, Record, Result, status, wire};
use derive_new::new;
use futures::{Stream, StreamExt, stream};
use tokio::sync::watch;
use tonic::Streaming;

use crate::feeds::{Heard, SharedView};
use crate::records::{Checker, Expander, FOLLOW_HEARTBEAT};

pub(super) struct Listening<'a> {
    checker: &'a Checker,
    shared: &'a SharedView,
    node: NodeId,
    feed: Streaming<wire::Changes>,
    expander: Expander,
    progress: amphora_net::Progress,
    /// Dropping it ends the requests.
    _listening: tokio::sync::oneshot::Sender<()>,
}

/// A request for each later value.
pub(super) fn amendments<T: Clone + Send + Sync + 'static>(
    values: watch::Receiver<T>,
    request: fn(&T) -> wire::FollowRequest,
) -> impl Stream<Item = wire::FollowRequest> + Send + 'static {
    stream::unfold(values, move |mut values| async move {
        values.changed().await.ok()?;
        let request = request(&values.take_latest());
        Some((request, values))
    })
}

/// Opens feeds.
#[derive(new)]
pub(super) struct Listener {
    session: Arc<Session>,
    checker: Arc<Checker>,
}

impl Listener {
    pub(super) async fn listen<'a>(
        &'a self,
        shared: &'a SharedView,
        node: NodeId,
        first: wire::FollowRequest,
        later: impl Stream<Item = wire::FollowRequest> + Send + 'static,
    ) -> Result<Listening<'a>> {
        let channel = self.session.endpoint.channel(node, Lane::Play).await?;
        let (progress, (listening, ended)) = (channel.progress(), tokio::sync::oneshot::channel());
        let first = wire::FollowRequest { period: shared.period.as_micros() as u64, ..first };
        let requests = stream::iter([first]).chain(later).take_until(ended);
        let feed = within(FOLLOW_HEARTBEAT * 7 / 4, HolderClient::new(channel).follow(requests)).await?;
        Ok(Listening {
            checker: &self.checker,
            shared,
            node,
            feed,
            expander: Expander::default(),
            progress,
            _listening: listening,
        })
    }
}

impl Listening<'_> {
    /// Passes the next message's records to the watch, and returns them with the rest of it. None at the feed's end.
    pub(super) async fn next(&mut self) -> Result<Option<(Vec<Record>, wire::Changes)>> {
        let message = self.progress.while_moving(FOLLOW_HEARTBEAT * 7 / 4, self.feed.message()).await;
        let message = message.ok_or_else(|| Error::Unavailable("it fell silent".into()))?;
        let Some(mut changes) = message.map_err(status::from_status)? else { return Ok(None) };
        let mut records = Vec::with_capacity(changes.records.len());
        for mut record in std::mem::take(&mut changes.records) {
            self.expander.restore(&mut record);
            match self.checker.verify(self.node, record) {
                Ok(record) => records.push(record),
                Err(_) => changes.gap = true,
            }
        }
        self.shared.gap.fetch_or(changes.gap, std::sync::atomic::Ordering::Relaxed);
        records.iter().for_each(|record| self.shared.tell(Heard::Record(record.clone())));
        Ok(Some((records, changes)))
    }
}
