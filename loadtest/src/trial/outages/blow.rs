//! One fault: whom it befalls, and what it does to a machine.

use std::cell::RefCell;
use std::time::Duration;

use amphora::testing::{FolderCopy, Harm, Health, Machine};
use anyhow::Result;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

use super::{Outages, is_member};
use crate::trial::checks::Promise;
use crate::trial::journal::Effect;
use crate::trial::plan::{Fault, Kind};
use crate::trial::stage::anywhere;

/// How often a player looks whether the world is up, before it simply waits for that.
const TRIES: u32 = 8;
const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

/// One fault, as it is being made.
pub(super) struct Blow<'a> {
    pub(super) of: &'a Outages<'a>,
    pub(super) fault: Fault,
    pub(super) random: RefCell<SmallRng>,
}

impl Blow<'_> {
    pub(super) fn draw<T>(&self, draw: impl FnOnce(&mut SmallRng) -> T) -> T {
        draw(&mut self.random.borrow_mut())
    }

    /// The machines of a sort that no other fault has.
    fn free(&self, sort: impl Fn(&Machine) -> bool) -> Vec<Machine> {
        let taken = self.of.taken.borrow();
        let may_take_a_player = taken.iter().filter(|it| self.of.is_player(it)).count() < self.of.stage.plan.most_out;
        let is_free = |it: &Machine| sort(it) && !taken.contains(it) && (may_take_a_player || !self.of.is_player(it));
        self.of.machines.borrow().iter().copied().filter(is_free).collect()
    }

    pub(super) fn one(&self, sort: impl Fn(&Machine) -> bool) -> Option<Machine> {
        self.draw(|random| self.free(sort).choose(random).copied())
    }

    /// A player two times in three, however many there are.
    pub(super) fn any(&self) -> Option<Machine> {
        let is_player = self.draw(|random| random.random_ratio(2, 3));
        self.one(|it| self.of.is_player(it) == is_player)
    }

    /// This and `take` box their futures, which would otherwise add up to more than a debug build's stack.
    pub(super) fn note<T>(
        &self,
        what: String,
        effect: Effect,
        meanwhile: impl Future<Output = T>,
    ) -> impl Future<Output = T> {
        self.of.stage.journal.trouble(format!("fault {}: {what}", self.fault.number), effect, Box::pin(meanwhile))
    }

    /// Takes a machine out of the world while `meanwhile` runs, and then sees that it is up.
    pub(super) fn take<'b>(
        &'b self,
        machine: Machine,
        what: &'b str,
        effect: Effect,
        meanwhile: impl Future<Output = Result<()>> + 'b,
    ) -> LocalBoxFuture<'b, ()> {
        self.keep_out(machine, what, effect, meanwhile.boxed_local()).boxed_local()
    }

    async fn keep_out(&self, machine: Machine, what: &str, effect: Effect, meanwhile: LocalBoxFuture<'_, Result<()>>) {
        let players_out = if let (Machine::Player(player), true) = (machine, self.of.is_player(&machine)) {
            vec![player]
        } else {
            Vec::new()
        };
        let effect = Effect { players_out, keeper_out: self.of.keepers.borrow().contains(&machine), ..effect };
        let who = match machine {
            Machine::Member(member) => format!("member {member}"),
            Machine::Player(player) if effect.keeper_out => format!("keeper {player}"),
            Machine::Player(player) => format!("p{player}"),
        };
        self.of.taken.borrow_mut().push(machine);
        let outage = async {
            meanwhile
                .await
                .unwrap_or_else(|why| self.of.stage.broke(Promise::Available, "", format!("{who} {what}: {why}")));
            if self.of.machines.borrow().contains(&machine) {
                self.of.revive(machine).await;
            }
        };
        self.note(format!("{who} {what}"), effect, outage).await;
        self.of.taken.borrow_mut().retain(|other| *other != machine);
    }

    async fn stop(&self, machine: Machine, is_graceful: bool, lasts: Duration) {
        let cluster = &self.of.stage.cluster;
        let away = async {
            let mut patience = 0..TRIES;
            if is_graceful {
                cluster.shut_down(machine).await
            } else {
                cluster.crash(machine).await
            };
            sleep(lasts).await;
            // Somebody who finds the world down tries again later, and not the moment that it is back.
            while self.of.is_player(&machine) && cluster.leader().is_none() && patience.next().is_some() {
                sleep(Duration::from_millis(self.draw(|random| random.random_range(1000..15_000)))).await;
            }
            Ok(())
        };
        self.take(machine, if is_graceful { "leaves" } else { "crashes" }, Effect::default(), away).await;
    }

    pub(super) async fn strike(self) {
        let _: Option<()> = self.strike_if_possible().await;
    }

    /// None if no machine is free for it.
    async fn strike_if_possible(&self) -> Option<()> {
        let (Fault { kind, lasts, .. }, stage) = (self.fault, self.of.stage);
        let (cluster, lossy) = (&stage.cluster, Effect { disks: 1, ..Effect::default() });
        let (is_graceful, has_keeper) =
            (self.draw(|random| random.random_bool(0.7)), |it: &Machine| self.of.keepers.borrow().contains(it));
        match kind {
            Kind::Crash => self.stop(self.any()?, false, lasts).await,
            Kind::LeaderCrash => {
                self.stop(self.one(|it| Some(*it) == cluster.leader().map(Machine::Member))?, false, lasts).await
            }
            Kind::Leave => self.stop(self.one(|it| self.of.is_player(it))?, true, lasts).await,
            Kind::KeeperAway => self.stop(self.one(|it| has_keeper(it) && !is_member(it))?, is_graceful, lasts).await,
            Kind::HostAway => {
                _ = join_all(self.free(is_member).into_iter().map(|it| self.stop(it, is_graceful, lasts))).await
            }
            Kind::Exodus => {
                let leave =
                    |it| self.stop(it, is_graceful, lasts.mul_f64(self.draw(|random| random.random_range(0.4..1.0))));
                join_all(self.free(|it| self.of.is_player(it)).into_iter().map(leave)).await;
            }
            Kind::Off => {
                let _nobody_plays = stage.turns.write().await;
                let weeks = WEEK * self.draw(|random| random.random_range(1..=4));
                let (players, rest): (Vec<_>, Vec<_>) =
                    self.free(|_| true).into_iter().partition(|it| self.of.is_player(it));
                let off = async {
                    join_all(players.iter().map(|it| cluster.shut_down(*it))).await;
                    join_all(rest.iter().map(|it| cluster.shut_down(*it))).await;
                    sleep(weeks).await;
                    join_all(rest.iter().map(|it| self.of.revive(*it))).await;
                    join_all(players.iter().map(|it| self.of.revive(*it))).await;
                };
                let players_out = cluster.live().into_iter().map(|(player, _)| player).collect();
                self.note(format!("the world is off for {weeks:?}"), Effect { players_out, ..Effect::default() }, off)
                    .await;
            }
            Kind::Sleep => {
                let machine = self.any()?;
                self.take(machine, "sleeps", Effect::default(), cluster.asleep(machine, sleep(lasts).map(Ok))).await;
            }
            Kind::FailingDisk => {
                let machine = self.any()?;
                let fail = async {
                    cluster.disk(machine).set(Health::Failing);
                    sleep(lasts).await;
                    cluster.disk(machine).set(Health::Sound);
                    Ok(())
                };
                self.take(machine, "has a failing disk", Effect::default(), fail).await;
            }
            Kind::PowerCut => {
                let machine = self.any()?;
                let cut = async {
                    let (folder, draw) = (cluster.folder_of(machine), self.draw(|random| random.random()));
                    let loss = stage.rig.power_cut.map(|cut| cut(&folder, draw)).transpose()?;
                    cluster.crash(machine).await;
                    loss.map_or(Ok(()), |loss| loss())?;
                    sleep(lasts).await;
                    Ok(())
                };
                self.take(machine, "loses its power", lossy, cut).await;
            }
            Kind::Damage => {
                let machine = self.any()?;
                self.take(machine, "crashes, and a file is damaged", lossy, self.damage(machine)).await;
            }
            Kind::Restore => {
                let members = Some(self.free(is_member)).filter(|free| free.len() == self.of.copies.len())?;
                let effect = Effect { restores: true, keeper_lost: stage.plan.world.keeper, ..lossy };
                let (all_down, effect) = (&tokio::sync::Barrier::new(members.len()), &effect);
                let go_back = async |(member, copy): (Machine, &FolderCopy)| {
                    let restore = async {
                        cluster.crash(member).await;
                        all_down.wait().await;
                        Ok(copy.put_back()?)
                    };
                    self.take(member, "goes back to the copy", effect.clone(), restore).await
                };
                join_all(members.into_iter().zip(&self.of.copies).map(go_back)).await;
            }
            Kind::KeeperLost => self.lose_keeper(self.one(has_keeper)?).await,
            Kind::KeeperRetired => self.retire_keeper(self.one(|it| has_keeper(it) && !is_member(it))?).await,
            Kind::MemberChange => self.change_members().await?,
            Kind::Newcomer => {
                let at = self.draw(anywhere);
                let player = cluster.enlist(|builder| builder.at(at.x, at.y));
                self.note(
                    format!("p{player} comes for the first time"),
                    Effect::default(),
                    self.add(Machine::Player(player)),
                )
                .await;
            }
            Kind::Partition | Kind::OneWay | Kind::HostCut => self.part().await,
            Kind::Delay | Kind::SlowLinks | Kind::Clocks => self.disturb().await?,
        }
        Some(())
    }

    /// If the start refuses the folder, its owner puts the file back. If it does not, nothing may have been lost.
    async fn damage(&self, machine: Machine) -> Result<()> {
        let cluster = &self.of.stage.cluster;
        cluster.crash(machine).await;
        let (folder, harm) =
            (cluster.folder_of(machine), self.draw(|random| Harm::ALL[random.random_range(0..Harm::ALL.len())]));
        let sound = FolderCopy::take(&folder)?;
        let Some(file) = self.draw(|random| sound.files().choose(random).copied()) else { return Ok(()) };
        harm.befall(&folder.join(file))?;
        if self
            .note(format!("its {} is {harm:?}", file.display()), Effect::default(), cluster.boot(machine))
            .await
            .is_err()
        {
            sound.put_back()?;
        }
        Ok(())
    }
}
