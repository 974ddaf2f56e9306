//! Making the faults of a plan. Each ends by itself, with every machine that it stopped running again.

use std::cell::RefCell;
use std::fs;
use std::time::Duration;

use amphora::Bandwidth;
use amphora::testing::{FolderCopy, Harm, Health, Machine, until};
use anyhow::Result;
use futures::StreamExt;
use futures::future::{join_all, try_join_all};
use futures::stream::FuturesUnordered;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::checks::Promise;
use super::journal::Effect;
use super::plan::{Fault, Kind};
use super::stage::{Stage, anywhere};
use crate::faults::HEALING;

const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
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

/// One fault, as it is being made.
struct Blow<'a> {
    of: &'a Outages<'a>,
    fault: Fault,
    random: RefCell<SmallRng>,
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
        if let Err(why) = until(REVIVAL, boot).await {
            self.stage.broke(Promise::Available, "", format!("{machine:?} never started: {why}"));
        }
    }
}

impl Blow<'_> {
    fn draw<T>(&self, draw: impl FnOnce(&mut SmallRng) -> T) -> T {
        draw(&mut self.random.borrow_mut())
    }

    /// The machines of a sort that no other fault has.
    fn free(&self, sort: impl Fn(&Machine) -> bool) -> Vec<Machine> {
        let taken = self.of.taken.borrow();
        let may_take_a_player = taken.iter().filter(|it| self.of.is_player(it)).count() < self.of.stage.plan.most_out;
        let is_free = |it: &Machine| sort(it) && !taken.contains(it) && (may_take_a_player || !self.of.is_player(it));
        self.of.machines.borrow().iter().copied().filter(is_free).collect()
    }

    fn one(&self, sort: impl Fn(&Machine) -> bool) -> Option<Machine> {
        self.draw(|random| self.free(sort).choose(random).copied())
    }

    /// A player two times in three, however many there are.
    fn any(&self) -> Option<Machine> {
        let is_player = self.draw(|random| random.random_ratio(2, 3));
        self.one(|it| self.of.is_player(it) == is_player)
    }

    async fn note<T>(&self, what: String, effect: Effect, meanwhile: impl Future<Output = T>) -> T {
        self.of.stage.journal.trouble(format!("fault {}: {what}", self.fault.number), effect, meanwhile).await
    }

    /// Takes a machine out of the world while `meanwhile` runs, and then sees that it is up.
    async fn take(&self, machine: Machine, what: &str, effect: Effect, meanwhile: impl Future<Output = Result<()>>) {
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
            if is_graceful {
                cluster.shut_down(machine).await
            } else {
                cluster.crash(machine).await
            };
            sleep(lasts).await;
            Ok(())
        };
        self.take(machine, if is_graceful { "leaves" } else { "crashes" }, Effect::default(), away).await;
    }

    async fn strike(self) {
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
                self.take(
                    machine,
                    "sleeps",
                    Effect::default(),
                    cluster.asleep(machine, async { Ok(sleep(lasts).await) }),
                )
                .await;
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
                    Ok(sleep(lasts).await)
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

    async fn add(&self, machine: Machine) {
        self.of.revive(machine).await;
        self.of.machines.borrow_mut().push(machine);
    }

    async fn add_keeper(&self) {
        let keeper = Machine::Player(self.of.stage.cluster.enlist_keeper());
        self.of.keepers.borrow_mut().push(keeper);
        self.add(keeper).await;
    }

    fn remove(&self, machine: Machine) {
        self.of.machines.borrow_mut().retain(|other| *other != machine);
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

    /// A keeper's disk dies, and another starts on an empty folder.
    async fn lose_keeper(&self, machine: Machine) {
        let cluster = &self.of.stage.cluster;
        let lose = async {
            cluster.crash(machine).await;
            sleep(self.fault.lasts).await;
            if is_member(&machine) {
                let folder = cluster.folder_of(machine).join("keeper");
                return Ok(fs::remove_dir_all(&folder).and_then(|()| fs::create_dir(&folder))?);
            }
            self.remove(machine);
            Ok(self.add_keeper().await)
        };
        self.take(
            machine,
            "loses its keeper's folder",
            Effect { keeper_lost: true, disks: 1, ..Effect::default() },
            lose,
        )
        .await;
    }

    /// Another keeper starts, and after a while this one leaves for good.
    async fn retire_keeper(&self, machine: Machine) {
        let retire = async {
            self.add_keeper().await;
            sleep(self.fault.lasts).await;
            self.remove(machine);
            Ok(self.of.stage.cluster.shut_down(machine).await)
        };
        self.take(machine, "is retired for another", Effect::default(), retire).await;
    }

    /// A member joins, and after a while one is removed. The invite must go on naming one that stays.
    async fn change_members(&self) -> Option<()> {
        let (cluster, world) = (&self.of.stage.cluster, &self.of.stage.plan.world);
        let new = Machine::Member(cluster.enlist_member());
        self.of.keepers.borrow_mut().extend(Some(new).filter(|_| world.keeper));
        self.note("a member joins".into(), Effect::default(), self.add(new)).await;
        sleep(self.fault.lasts).await;
        let old = self.one(|it| is_member(it) && *it != Machine::Member(0))?;
        let remove = async {
            let ask = async || {
                let (operator, id) = (cluster.operator().await?, cluster.ids_of(old).remove(0));
                let is_seated = operator.members().await.map(|members| members.iter().any(|member| member.id == id));
                let removed = if is_seated == Ok(false) { Ok(()) } else { operator.remove_member(&id).await };
                operator.node().leave().await;
                removed
            };
            until(REVIVAL, async || ask().await.map_err(|error| error.to_string()))
                .await
                .map_err(anyhow::Error::msg)?;
            self.remove(old);
            Ok(cluster.shut_down(old).await)
        };
        self.take(old, "is removed", Effect::default(), remove).await;
        Some(())
    }

    async fn part(&self) {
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

    /// A fault that stops nobody.
    async fn disturb(&self) -> Option<()> {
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
