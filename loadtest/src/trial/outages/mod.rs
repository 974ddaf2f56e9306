//! Making the faults of a plan. Each ends by itself, with every machine that it stopped running again.

mod blow;
mod links;
mod roster;

use std::cell::RefCell;
use std::time::Duration;

use amphora::testing::{FolderCopy, Machine};
use anyhow::Result;
use futures::StreamExt;
use futures::future::{join_all, try_join_all};
use futures::stream::FuturesUnordered;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::time::{Instant, sleep_until, timeout_at};

use self::blow::Blow;
use super::checks::Promise;
use super::journal::Effect;
use super::plan::Kind;
use super::stage::{Stage, eventually};
use crate::faults::HEALING;

/// A machine cannot start while the directory is out of reach, which other faults may keep it for this long.
const REVIVAL: Duration = HEALING.saturating_mul(4);

/// The ids of the nodes on two sides. Those of the first cannot reach those of the second.
type Cut = [Vec<String>; 2];

pub(super) struct Outages<'a> {
    stage: &'a Stage<'a>,
    /// The machines that belong to the world, and those of them that a fault has taken.
    machines: RefCell<Vec<Machine>>,
    taken: RefCell<Vec<Machine>>,
    /// Those that have a keeper.
    keepers: RefCell<Vec<Machine>>,
    /// The cuts that are in force, by their fault's number.
    cuts: RefCell<Vec<(usize, Cut)>>,
    /// The members' folders from before play began.
    copies: Vec<FolderCopy>,
}

fn is_member(machine: &Machine) -> bool {
    matches!(machine, Machine::Member(_))
}

impl<'a> Outages<'a> {
    pub(super) async fn prepare(stage: &'a Stage<'a>) -> Result<Self> {
        let (cluster, world) = (&stage.cluster, &stage.plan.world);
        let (members, own): (Vec<_>, Vec<_>) = (
            (0..world.members).map(Machine::Member).collect(),
            stage.keepers.iter().copied().map(Machine::Player).collect(),
        );
        let copy = async {
            join_all(members.iter().map(|member| cluster.crash(*member))).await;
            let copies =
                members.iter().map(|member| FolderCopy::take(&cluster.folder_of(*member))).collect::<Result<_, _>>()?;
            try_join_all(members.iter().map(|member| cluster.boot(*member))).await?;
            stage.settle().await.map(|()| copies)
        };
        let copies = match stage.plan.has(Kind::Restore) || stage.rig.plants {
            true => stage.journal.trouble("the directory stops for a copy".into(), Effect::default(), copy).await?,
            false => Vec::new(),
        };
        let keepers = [if world.keeper { &members[..] } else { &[] }, &own].concat();
        let machines = [members.clone(), own, stage.cast.iter().copied().map(Machine::Player).collect()].concat();
        Ok(Self {
            stage,
            machines: machines.into(),
            keepers: keepers.into(),
            taken: RefCell::default(),
            cuts: RefCell::default(),
            copies,
        })
    }

    pub(super) fn put_back(&self) -> Result<()> {
        Ok(self.copies.iter().try_for_each(FolderCopy::put_back)?)
    }

    /// Makes each fault at its time, and ends the play at its own. Returns once the last fault is over.
    pub(super) async fn run(&'a self) {
        let (mut running, mut clock, plan) = (FuturesUnordered::new(), Duration::ZERO, self.stage.plan);
        for (at, fault) in plan.faults.iter().map(|fault| (fault.at, Some(*fault))).chain([(plan.lasts, None)]) {
            let due = Instant::now() + (at - std::mem::replace(&mut clock, at));
            while let Ok(Some(())) = timeout_at(due, running.next()).await {}
            sleep_until(due).await;
            let Some(fault) = fault else { break };
            let blow = Blow { of: self, fault, random: SmallRng::seed_from_u64(fault.seed).into() };
            if fault.kind == Kind::Off {
                (&mut running).count().await;
                Box::pin(blow.strike()).await;
            } else {
                running.push(Box::pin(blow.strike()));
            }
        }
        self.stage.end_play();
        running.count().await;
        self.stage.journal.recorder.fault("everything has healed");
    }

    fn is_player(&self, machine: &Machine) -> bool {
        !is_member(machine) && !self.keepers.borrow().contains(machine)
    }

    fn apply_cuts(&self) {
        let net = &self.stage.cluster.net;
        net.heal_cuts();
        for (_, [senders, receivers]) in self.cuts.borrow().iter() {
            senders.iter().for_each(|from| receivers.iter().for_each(|to| net.cut(from, to)));
        }
    }

    async fn revive(&self, machine: Machine) {
        let boot = async || self.stage.cluster.boot(machine).await.map_err(|error| error.to_string());
        if let Err(why) = eventually(REVIVAL, boot).await {
            self.stage.broke(Promise::Available, "", format!("{machine:?} never started: {why}"));
        }
    }
}
