//! The holder's gRPC service.

use std::collections::VecDeque;
use std::sync::Arc;

use amphora_net::Caller;
use amphora_proto::wire::holder_server::Holder;
use amphora_proto::{Error, Filter, Ledger, Name, Result, Shard, status, wire};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use super::orphans::Orphans;
use super::{Lie, lies};
use crate::Peer;
use crate::abbreviation::{Abbreviations, record_in};
use crate::limits::{BATCH, FOLLOW_HEARTBEAT, SHARDS};

pub(crate) struct Service(pub(crate) Arc<Peer>);

/// The holder's end of a link. It reads no further message until it has answered the last, which
/// is what holds back a sender that is too fast.
struct Exchange {
    peer: Arc<Peer>,
    caller: Caller,
    stream: Streaming<wire::Requests>,
    waiting: VecDeque<wire::Request>,
    incoming: Abbreviations,
    outgoing: Abbreviations,
    orphans: Orphans,
}

impl Exchange {
    async fn next(mut self) -> Result<Option<(wire::Replies, Self)>> {
        while self.waiting.is_empty() {
            let Some(wire::Requests { mut requests }) = self.stream.message().await.map_err(status::from_status)?
            else {
                return Ok(None);
            };
            if !(1..=BATCH).contains(&requests.len()) {
                return Err(Error::TooLarge(format!("a message has from 1 to {BATCH} requests")));
            }
            requests.iter_mut().for_each(|request| self.incoming.apply(record_in(request), false));
            requests.iter().for_each(|request| self.orphans.note(request));
            self.waiting = requests.into();
        }
        let caller = self.caller.certificate()?;
        self.peer.detector.hear(caller.key);
        let mut replies = self.peer.answer(caller, &mut self.waiting).await?;
        replies.iter_mut().for_each(|reply| self.outgoing.apply(reply.record.as_mut(), true));
        Ok(Some((wire::Replies { replies }, self)))
    }
}

/// One watcher's place in the feed.
struct Following {
    peer: Arc<Peer>,
    caller: Caller,
    named: Vec<wire::Shard>,
    shards: Vec<Shard>,
    filter: Filter,
    after: Option<u64>,
    grown: watch::Receiver<()>,
    ledgers: watch::Receiver<Option<Arc<Ledger>>>,
    /// The first message goes at once, since the watcher takes its snapshot only after it.
    heartbeat: tokio::time::Instant,
}

impl Following {
    async fn next(mut self) -> Result<Option<(wire::Changes, Self)>> {
        loop {
            self.grown.mark_unchanged();
            let (records, sequence) = self.peer.feed.read(self.after, &self.shards, &self.filter);
            self.after = Some(sequence);
            if records.as_ref().is_none_or(|records| !records.is_empty())
                || self.heartbeat <= tokio::time::Instant::now()
            {
                let (lie, gap) = (self.peer.lie_to(self.caller.certificate()?.key), records.is_none());
                let records = records
                    .iter()
                    .flatten()
                    .filter(|_| lie != Some(Lie::Withhold))
                    .map(|record| lies::tell(lie, record))
                    .collect();
                let mut changes = wire::Changes {
                    incarnation: self.peer.feed.incarnation,
                    sequence,
                    gap,
                    records,
                    ..Default::default()
                };
                if self.heartbeat <= tokio::time::Instant::now() {
                    self.heartbeat = tokio::time::Instant::now() + FOLLOW_HEARTBEAT;
                    let (_, standing) = self.peer.standings(&self.named)?;
                    (changes.closer, changes.other_ledger) = (standing.closer, standing.other_ledger);
                }
                return Ok(Some((changes, self)));
            }
            if !self.peer.feed.has_more(sequence) {
                tokio::select! {
                    _ = self.grown.changed() => {}
                    _ = self.ledgers.changed() => self.heartbeat = tokio::time::Instant::now(),
                    () = tokio::time::sleep_until(self.heartbeat) => {}
                }
            }
        }
    }
}

#[tonic::async_trait]
impl Holder for Service {
    type ExchangeStream = BoxStream<'static, Result<wire::Replies, Status>>;
    type FollowStream = BoxStream<'static, Result<wire::Changes, Status>>;

    async fn exchange(
        &self,
        request: Request<Streaming<wire::Requests>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let (peer, caller) = (self.0.clone(), Caller::certified(&request)?);
        let exchange = Exchange {
            orphans: Orphans::new(peer.clone()),
            peer,
            caller,
            stream: request.into_inner(),
            waiting: VecDeque::new(),
            incoming: Abbreviations::default(),
            outgoing: Abbreviations::default(),
        };
        Ok(Response::new(stream::try_unfold(exchange, Exchange::next).map_err(status::to_status).boxed()))
    }

    async fn follow(&self, request: Request<wire::FollowRequest>) -> Result<Response<Self::FollowStream>, Status> {
        let (peer, caller, request) = (self.0.clone(), Caller::certified(&request)?, request.into_inner());
        let shards = request
            .shards
            .iter()
            .take(SHARDS)
            .map(Shard::try_from)
            .collect::<Result<_>>()
            .map_err(status::to_status)?;
        let filter =
            Filter::from_wire(request.filter, &peer.session.world().settings.bounds).map_err(status::to_status)?;
        let (after, grown) =
            ((request.incarnation == peer.feed.incarnation).then_some(request.after), peer.feed.grown.subscribe());
        let following = Following {
            ledgers: peer.ledger.subscribe(),
            peer,
            caller,
            named: request.shards,
            shards,
            filter,
            after,
            grown,
            heartbeat: tokio::time::Instant::now(),
        };
        Ok(Response::new(stream::try_unfold(following, Following::next).map_err(status::to_status).boxed()))
    }

    async fn share(&self, request: Request<wire::ShareRequest>) -> Result<Response<wire::ShareReply>, Status> {
        let (asker, request) = (Caller::certified(&request)?.contact().id, request.into_inner());
        let shared = async { self.0.share(&Name::from_key(request.name)?, &request.hash).await };
        let content = shared.await.map_err(status::to_status)?;
        Ok(Response::new(wire::ShareReply {
            content: if self.0.lie_to(asker).is_some() { lies::alter(&content) } else { content },
        }))
    }
}
