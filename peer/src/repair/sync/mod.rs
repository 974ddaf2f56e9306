//! Bringing two holders of some shards into step. `syncer` compares summaries and narrows down to where those differ;
//! `pages` compares the entries there, and `transfer` moves the copies.

mod appetite;
mod fellow;
mod job;
mod pages;
mod syncer;
mod transfer;

use std::sync::Arc;

use amphora_net::Session;
use appetite::Appetite;
pub(crate) use job::Aim;
use pages::Comparer;
pub(crate) use syncer::Syncer;
use transfer::Mover;

use crate::asking::Links;
use crate::holder::Serving;
use crate::repair::returning::Returning;
use crate::repair::vetting::Vetting;
use crate::seats::Placement;
use crate::shelf::Storage;

pub(super) fn syncer(
    session: &Arc<Session>,
    storage: &Storage,
    placement: &Placement,
    links: &Arc<Links>,
    serving: &Serving,
    vetting: &Arc<Vetting>,
    returning: &Arc<Returning>,
) -> Arc<Syncer> {
    let Storage { checker, shelf, room, chronicler } = storage;
    let Placement { part, ledgers, seating, standing, .. } = placement;
    let Serving { liar, doubts, arrivals, .. } = serving;
    let appetite = Arc::new(Appetite::new(
        session.clone(),
        *part,
        shelf.clone(),
        room.clone(),
        chronicler.clone(),
        seating.clone(),
    ));
    let mover = Mover::new(
        session.clone(),
        *part,
        checker.clone(),
        shelf.clone(),
        room.clone(),
        chronicler.clone(),
        links.clone(),
        liar.clone(),
        vetting.clone(),
        returning.clone(),
        appetite.clone(),
    );
    let comparer = Comparer::new(
        session.clone(),
        *part,
        shelf.clone(),
        room.clone(),
        chronicler.clone(),
        seating.clone(),
        links.clone(),
        doubts.clone(),
        arrivals.clone(),
        appetite.clone(),
        mover,
    );
    Arc::new(Syncer::new(
        session.clone(),
        shelf.clone(),
        room.clone(),
        chronicler.clone(),
        ledgers.clone(),
        seating.clone(),
        standing.clone(),
        links.clone(),
        appetite,
        comparer,
    ))
}
