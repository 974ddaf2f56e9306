//! Faults that stop no machine: of the links between them, and of their clocks.

use std::time::Duration;

use amphora::Bandwidth;
use amphora::testing::Machine;
use rand::RngExt;
use rand::seq::SliceRandom;
use tokio::time::sleep;

use super::blow::Blow;
use crate::trial::journal::Effect;
use crate::trial::plan::Kind;

impl Blow<'_> {
    pub(super) async fn part(&self) {
        let mut machines = self.of.machines.borrow().clone();
        self.draw(|random| machines.shuffle(random));
        let mut few = self.draw(|random| random.random_range(1..=machines.len() / 2));
        if self.fault.kind == Kind::HostCut {
            // Some players may be at the host's.
            machines.sort_by_key(|it| self.of.is_player(it));
            few = machines.iter().filter(|it| !self.of.is_player(it)).count() + few % 2;
        }
        let (few, rest) = machines.split_at(few);
        let [these, those] =
            [few, rest].map(|side| side.iter().flat_map(|it| self.of.stage.cluster.ids_of(*it)).collect::<Vec<_>>());
        let is_one_way = self.fault.kind == Kind::OneWay;
        let cuts = [[these.clone(), those.clone()], [those, these]].into_iter().take(if is_one_way { 1 } else { 2 });
        let cut = async {
            self.of.cuts.borrow_mut().extend(cuts.map(|cut| (self.fault.number, cut)));
            self.of.apply_cuts();
            sleep(self.fault.lasts).await;
            self.of.cuts.borrow_mut().retain(|(fault, _)| *fault != self.fault.number);
            self.of.apply_cuts();
        };
        let what =
            format!("{few:?} {}", if is_one_way { "can hear but not be heard" } else { "are cut off from the rest" });
        self.note(what, Effect { parts: true, ..Effect::default() }, cut).await;
    }

    pub(super) async fn disturb(&self) -> Option<()> {
        let (stage, lasts) = (self.of.stage, sleep(self.fault.lasts));
        let cluster = &stage.cluster;
        match self.fault.kind {
            Kind::Delay => {
                let delay = Duration::from_millis(self.draw(|random| random.random_range(0..120)));
                cluster.net.set_delay(delay, delay / 2);
                self.note(format!("links are delayed by {delay:?}"), Effect::default(), lasts).await;
                stage.restore_delay();
            }
            Kind::SlowLinks => {
                let (machine, up) = (self.any()?, self.draw(|random| [250_000, 1_000_000][random.random_range(0..2)]));
                cluster
                    .ids_of(machine)
                    .iter()
                    .for_each(|id| cluster.net.set_bandwidth_of(id, Some(Bandwidth::new(up, 6 * up))));
                self.note(format!("{machine:?} has {} kbit/s of uplink", up / 1000), Effect::default(), lasts).await;
                stage.restore_bandwidth();
            }
            _ => {
                let (machine, error) =
                    (self.any()?, self.draw(|random| [-600, -30, 30, 600][random.random_range(0..4)]));
                match machine {
                    Machine::Player(player) => cluster.clock(player).set_error(error),
                    Machine::Member(member) => cluster.member_clock(member).set_error(error),
                }
                self.note(
                    format!("the clock of {machine:?} is off by {error} s from now on"),
                    Effect::default(),
                    async {},
                )
                .await;
            }
        }
        Some(())
    }
}
