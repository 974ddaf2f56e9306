//! What other nodes call: the holder's streams of requests, its feeds, and the ways of segments.

mod following;
mod grpc;
mod orphans;

use std::sync::Arc;

use amphora_net::Session;
use following::Publisher;
pub(crate) use grpc::Service;
use orphans::Adopter;

use crate::asking::Detector;
use crate::calls::Rewriter;
use crate::holder::Serving;
use crate::large::Large;
use crate::repair::Vetting;
use crate::seats::Placement;
use crate::shelf::Storage;

#[allow(clippy::too_many_arguments, reason = "it is the door to every layer")]
pub(crate) fn service(
    session: &Arc<Session>,
    storage: &Storage,
    placement: &Placement,
    detector: &Arc<Detector>,
    serving: &Serving,
    rewriter: &Arc<Rewriter>,
    large: &Large,
    vetting: &Arc<Vetting>,
) -> Service {
    let Storage { shelf, .. } = storage;
    let Placement { ledgers, standing, .. } = placement;
    let Serving { holder, standings, liar, feed, chores, .. } = serving;
    let Large { segments, custody, puller, .. } = large;
    let publisher = Arc::new(Publisher::new(
        session.clone(),
        ledgers.clone(),
        feed.clone(),
        standings.clone(),
        liar.clone(),
        rewriter.clone(),
    ));
    let adopter =
        Arc::new(Adopter::new(session.clone(), shelf.clone(), standing.clone(), chores.clone(), vetting.clone()));
    Service::new(
        detector.clone(),
        holder.clone(),
        liar.clone(),
        segments.clone(),
        custody.clone(),
        puller.clone(),
        publisher,
        adopter,
    )
}
