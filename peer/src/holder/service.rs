//! The holder's gRPC service.

use std::collections::VecDeque;
use std::sync::Arc;

use amphora_net::Caller;
use amphora_proto::wire::holder_server::Holder;
use amphora_proto::{Error, Name, Result, status, wire};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status, Streaming};

use super::following::Following;
use super::lies;
use super::orphans::Orphans;
use crate::abbreviation::{Abbreviator, Expander, record_in};
use crate::limits::BATCH;
use crate::{Peer, large};

pub(crate) struct Service(pub(crate) Arc<Peer>);

/// The holder's end of a link. It reads no further message until it has answered the last, which
/// is what holds back a sender that is too fast.
struct Exchange {
    peer: Arc<Peer>,
    caller: Caller,
    stream: Streaming<wire::Requests>,
    waiting: VecDeque<wire::Request>,
    incoming: Expander,
    outgoing: Abbreviator,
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
            requests.iter_mut().filter_map(record_in).for_each(|record| self.incoming.restore(record));
            requests.iter().for_each(|request| self.orphans.note(request));
            self.waiting = requests.into();
        }
        let caller = self.caller.certificate()?;
        self.peer.detector.hear(caller.key);
        let mut replies = self.peer.answer(caller, &mut self.waiting).await?;
        replies.iter_mut().filter_map(|reply| reply.record.as_mut()).for_each(|record| self.outgoing.shorten(record));
        Ok(Some((wire::Replies { replies }, self)))
    }
}

#[tonic::async_trait]
impl Holder for Service {
    type ExchangeStream = BoxStream<'static, Result<wire::Replies, Status>>;
    type FollowStream = BoxStream<'static, Result<wire::Changes, Status>>;
    type ShareStream = BoxStream<'static, Result<wire::ShareReply, Status>>;
    type PullStream = BoxStream<'static, Result<wire::Reply, Status>>;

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
            incoming: Expander::default(),
            outgoing: Abbreviator::default(),
        };
        Ok(Response::new(stream::try_unfold(exchange, Exchange::next).map_err(status::to_status).boxed()))
    }

    async fn follow(
        &self,
        request: Request<Streaming<wire::FollowRequest>>,
    ) -> Result<Response<Self::FollowStream>, Status> {
        let caller = Caller::certified(&request)?;
        let following =
            Following::start(self.0.clone(), caller, request.into_inner()).await.map_err(status::to_status)?;
        Ok(Response::new(stream::try_unfold(following, Following::next).map_err(status::to_status).boxed()))
    }

    async fn share(&self, request: Request<wire::ShareRequest>) -> Result<Response<Self::ShareStream>, Status> {
        let (peer, asker, request) = (self.0.clone(), Caller::certified(&request)?.contact().id, request.into_inner());
        let shared = async move {
            let content = peer.share(&Name::from_key(request.name)?, &request.hash).await?;
            Ok(wire::ShareReply { content: if peer.lie_to(asker).is_some() { lies::alter(&content) } else { content } })
        };
        // The fetch ends by itself when it makes no progress.
        Ok(Response::new(large::with_signs(shared, |_| true)))
    }

    async fn deposit(&self, request: Request<wire::DepositRequest>) -> Result<Response<wire::Reply>, Status> {
        let caller = Caller::certified(&request)?;
        let deposited = async {
            large::deposit_held(&self.0, Name::from_key(request.into_inner().name)?, Some(&*caller.certificate()?))
                .await
        };
        deposited.await.map(|()| Response::new(wire::Reply::default())).map_err(status::to_status)
    }

    async fn pull(&self, request: Request<wire::PullRequest>) -> Result<Response<Self::PullStream>, Status> {
        let writer = Caller::certified(&request)?.certificate().map_err(status::to_status)?;
        large::pull(self.0.clone(), writer, request.into_inner()).map(Response::new).map_err(status::to_status)
    }
}
