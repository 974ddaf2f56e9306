//! A holder's part in passing a segment on: it fetches it from another holder, at its writer's word.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Lane;
use amphora_proto::wire::request::Op;
use amphora_proto::{Certificate, Error, Name, NodeId, Record, Result, Shard, Space, wire};
use futures::stream::BoxStream;

use super::signs::{while_moving, with_signs};
use crate::Peer;

/// A source that sends nothing for this long is given up, before the writer gives up on this holder.
const PATIENCE: Duration = Duration::from_secs(3);

/// The reply is as to a put. An error means that the source did not give the segment.
pub(crate) fn pull(
    peer: Arc<Peer>,
    writer: Arc<Certificate>,
    request: wire::PullRequest,
) -> Result<BoxStream<'static, Result<wire::Reply, tonic::Status>>> {
    let (name, source) = (Name::from_key(request.name)?, NodeId::from_slice(&request.source)?);
    let shard = peer.session.world().overlay_shard(&name);
    if shard.space != Space::Segments {
        return Err(Error::malformed("a pull of what is no segment"));
    }
    let permit = peer.segments.pulls.clone().try_acquire_owned();
    let permit = permit.map_err(|_| Error::RateLimited("this node is fetching enough segments already".into()))?;
    peer.repairs.arrivals.note(&name);
    let holder = peer.clone();
    let work = async move {
        let record = obtain(&holder, shard, name, source).await?;
        if record.signer().is_none_or(|signer| signer.key != writer.key) {
            return Err(Error::Forbidden("only a segment's writer may have it passed on".into()));
        }
        let put = wire::Put { record: Some(record.to_wire()), sync: true, ..Default::default() };
        let request = wire::Request { shards: request.shard.into_iter().collect(), op: Some(Op::Put(put)) };
        let reply = holder.answer(writer, &mut [request].into()).await?.pop();
        drop(permit);
        reply.ok_or_else(|| Error::malformed("no reply to a put"))
    };
    Ok(with_signs(work, move |since| peer.links.moved(source, Lane::Bulk) > Some(since)))
}

async fn obtain(peer: &Arc<Peer>, shard: Shard, name: Name, source: NodeId) -> Result<Record> {
    let key = name.clone();
    if let Ok(Some(held)) = peer.on_shelf(move |shelf| shelf.get(Space::Segments, &key)).await {
        return Ok(held.record);
    }
    let get = Some(Op::Get(wire::Get { name: name.key(), header_only: false }));
    let asked = peer.ask(source, Lane::Bulk, wire::Request { shards: vec![shard.to_wire(0)], op: get });
    let reply = while_moving(peer.lag().stretch(PATIENCE), asked, || peer.links.moved(source, Lane::Bulk)).await?;
    let record = reply.record.map(|record| peer.verify(source, record)).transpose()?;
    let whole = record.filter(|record| *record.name() == name && record.content().is_some());
    whole.ok_or_else(|| Error::Unavailable(format!("{source} does not give the segment")))
}
