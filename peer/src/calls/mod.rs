//! The calls that a game makes.

mod access;
mod census;
mod commits;
mod delivery;
mod floors;
mod guarded;
mod list;
mod meter;
mod modes;
mod pace;
mod prepared;
mod reader;
mod reading;
mod reads;
mod rewriter;
mod signing;
mod spreader;
mod streaks;
mod write;

use std::sync::Arc;

pub(crate) use access::Access;
use amphora_net::Session;
use amphora_proto::{Keypair, wire};
use census::Census;
use commits::Commits;
pub(crate) use delivery::Courier;
pub use delivery::Written;
pub(crate) use floors::Floors;
pub(crate) use guarded::Guarded;
pub use guarded::{committed, from_queue};
pub(crate) use list::Lists;
pub(crate) use meter::Meter;
pub use meter::{CallKind, Latencies};
pub use modes::{Query, ReadMode, WriteMode};
use pace::Pace;
pub(crate) use prepared::Lease;
pub use prepared::{Attributes, Prepared};
pub(crate) use reader::Reader;
pub use reading::{Found, Source};
pub(crate) use reads::Reads;
pub(crate) use rewriter::{Rewriter, Tap};
pub(crate) use signing::Signing;
use spreader::Spreader;
use tokio::sync::mpsc;
pub(crate) use write::Writer;

use crate::asking::Asking;
use crate::holder::Serving;
use crate::seats::Placement;
use crate::shelf::Storage;

/// The parts that make calls.
pub struct Calls {
    /// Applies the rules first.
    pub access: Arc<Access>,
    /// Reads in any mode.
    pub reads: Arc<Reads>,
    /// Reads from holders alone.
    pub reader: Arc<Reader>,
    /// Writes plain objects.
    pub writer: Arc<Writer>,
    /// Commits transactions.
    pub guarded: Arc<Guarded>,
    /// Lists.
    pub lists: Arc<Lists>,
    /// Lists what holders have.
    pub census: Census,
    /// Signs records.
    pub signing: Arc<Signing>,
    /// Counts calls.
    pub meter: Arc<Meter>,
    /// Takes guarded records that the directory wants spread.
    pub unspread: mpsc::Sender<Vec<wire::Record>>,
    pub(crate) floors: Arc<Floors>,
    pub(crate) courier: Arc<Courier>,
    pub(crate) rewriter: Arc<Rewriter>,
}

impl Calls {
    pub(crate) fn start(
        session: &Arc<Session>,
        key: Keypair,
        storage: &Storage,
        placement: &Placement,
        asking: &Asking,
        serving: &Serving,
    ) -> Self {
        let Storage { checker, shelf, .. } = storage;
        let Placement { ledgers, seating, standing, .. } = placement;
        let Asking { links, canvasser, lookout, .. } = asking;
        let Serving { views, chores, .. } = serving;
        let (floors, pace) = (Arc::<Floors>::default(), Arc::new(Pace::new(session.clone())));

        let signing = Arc::new(Signing::start(session.clone(), checker.clone(), key));
        let courier =
            Arc::new(Courier::new(session.clone(), seating.clone(), links.clone(), canvasser.clone(), chores.clone()));
        let rewriter = Arc::new(Rewriter::new(
            session.clone(),
            seating.clone(),
            links.clone(),
            views.clone(),
            floors.clone(),
            courier.clone(),
        ));
        let writer = Arc::new(Writer::new(
            session.clone(),
            ledgers.clone(),
            lookout.clone(),
            pace.clone(),
            floors.clone(),
            signing.clone(),
            rewriter.clone(),
        ));
        session.tasks().spawn(rewriter.clone().flush_when_due());

        let spreader = Arc::new(Spreader::new(session.clone(), checker.clone(), courier.clone()));
        let commits = Commits::start(session.clone(), spreader.clone());
        let guarded = Arc::new(Guarded::new(
            session.clone(),
            checker.clone(),
            ledgers.clone(),
            lookout.clone(),
            pace,
            floors.clone(),
            commits,
            spreader.clone(),
        ));
        let (unspread, overdue) = mpsc::channel(4);
        session.tasks().spawn(spreader.clone().confirm_spreads());
        session.tasks().spawn(spreader.spread_for_others(overdue));

        let reader = Arc::new(Reader::new(
            session.clone(),
            checker.clone(),
            shelf.clone(),
            ledgers.clone(),
            standing.clone(),
            links.clone(),
            canvasser.clone(),
            lookout.clone(),
        ));
        let reads = Arc::new(Reads::new(
            session.clone(),
            standing.clone(),
            views.clone(),
            chores.clone(),
            floors.clone(),
            reader.clone(),
            rewriter.clone(),
            guarded.clone(),
        ));
        let lists = Arc::new(Lists::new(
            session.clone(),
            seating.clone(),
            links.clone(),
            canvasser.clone(),
            lookout.clone(),
            reader.clone(),
        ));
        let census = Census::new(
            session.clone(),
            checker.clone(),
            ledgers.clone(),
            links.clone(),
            canvasser.clone(),
            reader.clone(),
            lists.clone(),
        );
        let (access, meter) = (Arc::new(Access::new(session.clone())), Arc::default());
        Self {
            access,
            reads,
            reader,
            writer,
            guarded,
            lists,
            census,
            signing,
            meter,
            unspread,
            floors,
            courier,
            rewriter,
        }
    }
}
