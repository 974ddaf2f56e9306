//! A holder's part in passing a segment on: it fetches it from another holder, at its writer's word.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Lane, Session};
use amphora_proto::wire::request::Op;
use amphora_proto::{Certificate, Error, Name, NameKey, NodeId, Record, Refusals, Result, Shard, Space, wire};
use derive_new::new;
use futures::stream::BoxStream;
use tokio::sync::Semaphore;

use super::signs::{while_moving, with_signs};
use crate::asking::Links;
use crate::holder::{Arrivals, Holder};
use crate::records::Checker;
use crate::shelf::Shelf;

/// A source that sends nothing for this long is given up, before the writer gives up on this holder.
const PATIENCE: Duration = Duration::from_secs(3);

/// Segments that writers may have this node fetch at once.
const PULLS: usize = 256;

/// Fetches segments for their writers.
#[derive(new)]
pub(crate) struct Puller {
    session: Arc<Session>,
    checker: Arc<Checker>,
    shelf: Arc<Shelf>,
    links: Arc<Links>,
    holder: Arc<Holder>,
    arrivals: Arc<Arrivals>,
    #[new(value = "Arc::new(Semaphore::new(PULLS))")]
    pulls: Arc<Semaphore>,
}

impl Puller {
    /// The reply is as to a put. An error means that the source did not give the segment.
    pub(crate) fn pull(
        self: Arc<Self>,
        writer: Arc<Certificate>,
        request: wire::PullRequest,
    ) -> Result<BoxStream<'static, Result<wire::Reply, tonic::Status>>> {
        let (name, source) = (Name::from_key(request.name)?, NodeId::from_slice(&request.source)?);
        let shard = self.session.world().overlay_shard(&name);
        if shard.space != Space::Segments {
            return Err(Error::malformed("a pull of what is no segment"));
        }
        let permit = self.pulls.clone().try_acquire_owned();
        let permit = permit.map_err(|_| Error::RateLimited("this node is fetching enough segments already".into()))?;
        self.arrivals.note(&name);
        let links = self.links.clone();
        let work = async move {
            let record = self.obtain(shard, name, source).await?;
            if record.signer().is_none_or(|signer| signer.key != writer.key) {
                return Err(Error::Forbidden("only a segment's writer may have it passed on".into()));
            }
            let put = wire::Put { record: Some(record.to_wire()), sync: true, ..Default::default() };
            let request = wire::Request { shards: request.shard.into_iter().collect(), op: Some(Op::Put(put)) };
            let reply = self.holder.answer(writer, &mut [request].into()).await?.pop();
            drop(permit);
            reply.ok_or_else(|| Error::malformed("no reply to a put"))
        };
        Ok(with_signs(work, move |since| links.moved(source, Lane::Bulk) > Some(since)))
    }

    async fn obtain(&self, shard: Shard, name: Name, source: NodeId) -> Result<Record> {
        let key = name.clone();
        if let Ok(Some(held)) = self.shelf.run(move |shelf| shelf.get(Space::Segments, &key)).await {
            return Ok(held.record);
        }
        let get = Some(Op::Get(wire::Get { name: name.key(), header_only: false }));
        let asked = self.links.ask(source, Lane::Bulk, wire::Request { shards: vec![shard.to_wire(0)], op: get });
        let reply =
            while_moving(self.session.lag().stretch(PATIENCE), asked, || self.links.moved(source, Lane::Bulk)).await?;
        let record = reply.record.map(|record| self.checker.verify(source, record)).transpose()?;
        let whole = record.filter(|record| *record.name() == name && record.content().is_some());
        whole.ok_or_else(|| Error::Unavailable(format!("{source} does not give the segment")))
    }
}
