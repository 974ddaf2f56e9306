//! The holder's gRPC service.

use std::collections::VecDeque;
use std::sync::Arc;

use amphora_net::Caller;
use amphora_proto::wire::holder_server;
use amphora_proto::{Error, Name, NameKey, Result, status, wire};
use derive_new::new;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status, Streaming};

use super::following::{Following, Publisher};
use super::orphans::{Adopter, Orphans};
use crate::asking::Detector;
use crate::holder::Holder;
use crate::large::{Custody, Puller, Segments, with_signs};
use crate::records::{Abbreviator, BATCH, Expander, Liar, alter, record_in};

/// Sends each call to its part.
#[derive(Clone, new)]
#[new(visibility = "pub(super)")]
pub(crate) struct Service {
    detector: Arc<Detector>,
    holder: Arc<Holder>,
    liar: Arc<Liar>,
    segments: Arc<Segments>,
    custody: Arc<Custody>,
    puller: Arc<Puller>,
    publisher: Arc<Publisher>,
    adopter: Arc<Adopter>,
}

/// The holder's end of a link. It reads no further message until it has answered the last, which
/// is what holds back a sender that is too fast.
struct Exchange {
    detector: Arc<Detector>,
    holder: Arc<Holder>,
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
        self.detector.hear(caller.key);
        let mut replies = self.holder.answer(caller, &mut self.waiting).await?;
        replies.iter_mut().filter_map(|reply| reply.record.as_mut()).for_each(|record| self.outgoing.shorten(record));
        Ok(Some((wire::Replies { replies }, self)))
    }
}

#[tonic::async_trait]
impl holder_server::Holder for Service {
    type ExchangeStream = BoxStream<'static, Result<wire::Replies, Status>>;
    type FollowStream = BoxStream<'static, Result<wire::Changes, Status>>;
    type ShareStream = BoxStream<'static, Result<wire::ShareReply, Status>>;
    type PullStream = BoxStream<'static, Result<wire::Reply, Status>>;

    async fn exchange(
        &self,
        request: Request<Streaming<wire::Requests>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let caller = Caller::certified(&request)?;
        let exchange = Exchange {
            orphans: Orphans::new(self.adopter.clone()),
            detector: self.detector.clone(),
            holder: self.holder.clone(),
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
        let following = self.publisher.clone().follow(caller, request.into_inner()).await.map_err(status::to_status)?;
        Ok(Response::new(stream::try_unfold(following, Following::next).map_err(status::to_status).boxed()))
    }

    async fn share(&self, request: Request<wire::ShareRequest>) -> Result<Response<Self::ShareStream>, Status> {
        let (segments, liar) = (self.segments.clone(), self.liar.clone());
        let (asker, request) = (Caller::certified(&request)?.contact().id, request.into_inner());
        let shared = async move {
            let content = segments.share(&Name::from_key(request.name)?, &request.hash).await?;
            Ok(wire::ShareReply { content: if liar.lie_to(asker).is_some() { alter(&content) } else { content } })
        };
        // The fetch ends by itself when it makes no progress.
        Ok(Response::new(with_signs(shared, |_| true)))
    }

    async fn deposit(&self, request: Request<wire::DepositRequest>) -> Result<Response<wire::Reply>, Status> {
        let caller = Caller::certified(&request)?;
        let deposited = async {
            self.custody.deposit_held(Name::from_key(request.into_inner().name)?, Some(&*caller.certificate()?)).await
        };
        deposited.await.map(|()| Response::new(wire::Reply::default())).map_err(status::to_status)
    }

    async fn pull(&self, request: Request<wire::PullRequest>) -> Result<Response<Self::PullStream>, Status> {
        let writer = Caller::certified(&request)?.certificate().map_err(status::to_status)?;
        self.puller.clone().pull(writer, request.into_inner()).map(Response::new).map_err(status::to_status)
    }
}
