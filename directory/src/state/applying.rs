//! What each command does to the replicated state. Deterministic: time comes with the command.

use std::sync::Arc;

use amphora_proto::wire::admin_request::Action as Admin;
use amphora_proto::wire::command::Action;
use amphora_proto::{Error, Keypair, Name, NameKey, Refusals, Result, Rules, World, WorldTime, thin_editions, wire};
use prost::Message;

use crate::state::tables::{Fault, Table, Tables};
use crate::state::transactions::{Checks, outcome};
use crate::state::{deposits, erasure, groups, map_rows, offers, players, receipts, reigns, sanctions, transactions};

/// The format of this release's commands.
pub(crate) const FORMAT: u32 = 3;

/// The most rows of each kind that one tick collects.
pub(crate) struct Collection {
    pub(crate) receipts: u32,
    pub(crate) objects: u32,
    /// Of each object that has expired, and of the uploads that have lapsed.
    pub(crate) segments: [u32; 2],
}

pub(crate) struct State<'a, T> {
    pub(crate) tables: &'a T,
    key: &'a Keypair,
    world: Option<Arc<World>>,
    /// At or above the time of every command and version so far.
    time: u64,
}

impl<'a, T: Tables> State<'a, T> {
    /// `known` saves signing the world again if the caller has it.
    pub(crate) fn load(tables: &'a T, key: &'a Keypair, known: Option<Arc<World>>) -> Result<Self, Fault> {
        let mut state = Self { tables, key, world: known, time: tables.number(&Table::Time.key(&[]))? };
        if state.world.is_none() {
            state.sign()?;
        }
        Ok(state)
    }

    pub(crate) fn finish(self) -> Result<Option<Arc<World>>, Fault> {
        self.tables.put(&Table::Time.key(&[]), &self.time.to_be_bytes())?;
        Ok(self.world)
    }

    fn sign(&mut self) -> Result<(), Fault> {
        self.world = map_rows::load(self.tables, self.key)?.map(Arc::new);
        Ok(())
    }

    /// Takes in rows from a backup.
    fn restore(&mut self, page: &wire::Rows) -> Result<(), Fault> {
        page.rows.iter().try_for_each(|row| self.tables.put(&row.key, &row.value))?;
        self.reload()
    }

    /// Takes the time and the world from rows that no command has written.
    pub(crate) fn reload(&mut self) -> Result<(), Fault> {
        self.time = self.time.max(self.tables.number(&Table::Time.key(&[]))?);
        self.sign()
    }

    pub(crate) fn time(&self) -> u64 {
        self.time
    }

    /// Takes in a command's time.
    pub(crate) fn advance(&mut self, time: u64) {
        self.time = self.time.max(time);
    }

    pub(crate) fn apply(&mut self, action: Action) -> Result<Vec<wire::Outcome>, Fault> {
        let result = match action {
            Action::Create(world) if self.world.is_none() => {
                self.tables.put(&Table::World.key(&[]), &world.encode_to_vec())?;
                self.sign().map(Ok)?
            }
            Action::Create(_) => Ok(()),
            Action::Restore(rows) => self.restore(&rows).map(Ok)?,
            Action::Enrol(enrolment) => {
                players::enrol(self.tables, self.world.as_ref().map_or(0, |world| world.invites), enrolment)?
            }
            Action::Revoke(revoke) => {
                // Above every version so far, so that none of them is affected.
                self.time += 1;
                let since = if revoke.since == 0 { self.time } else { revoke.since };
                if let Some(world) = self.world.as_ref().filter(|_| revoke.measure() == wire::revoke::Measure::Erase) {
                    erasure::erase(self.tables, world.rules(), &revoke.player)?;
                }
                self.rewrite(|tables, world| sanctions::revoke(tables, world, revoke, since).map(Ok))?
            }
            Action::Prune(_) => {
                let now = WorldTime(self.time);
                self.edit(|world| {
                    world.revocations.retain(|revocation| !revocation.is_spent(now));
                    thin_editions(&mut world.editions)
                })?
            }
            Action::Reshape(reshaping) => self.reshape(reshaping)?,
            Action::PlanTiling(tiling) => self.set(|world| _ = world.planned.get_or_insert(tiling))?,
            Action::AdoptTiling(tiling) => self.set(|world| {
                world.tiling = world.planned.take_if(|planned| *planned == tiling).or(world.tiling.take())
            })?,
            Action::Keepers(keepers) => self.set(|world| world.keepers = keepers.contacts)?,
            Action::Members(members) => self.set(|world| world.members = members.contacts)?,
            Action::Administer(request) => self.administer(request.action)?,
            Action::SpreadThrough(_) => Err(Error::malformed("a command")),
            Action::Tick(wire::Tick { spread, most, wall }) => {
                if wall != 0 {
                    self.tables.put(&Table::Wall.key(&[]), &[self.time, wall].map(u64::to_be_bytes).concat())?;
                }
                // An object that expires is far larger than a receipt.
                let segments = [0, deposits::FREED_BY_TICK];
                return self.collect(&spread, Collection { receipts: most, objects: most.div_ceil(8), segments });
            }
            Action::Resume(resume) => self.resume(resume)?,
            Action::Deposit(deposit) => {
                let world = self.world.as_ref().ok_or("a segment came before the world")?;
                deposits::take(self.tables, &world.settings, self.time, deposit)?
            }
            Action::Commits(commits) => return self.commit(commits.commits, Checks::ALL),
        };
        Ok(vec![outcome(result)])
    }

    pub(crate) fn commit(&mut self, commits: Vec<wire::Commit>, checks: Checks) -> Result<Vec<wire::Outcome>, Fault> {
        let (world, before) = (self.world.clone().ok_or("a transaction came before the world")?, self.time);
        let apply = |commit| transactions::apply(self.tables, &world, &mut self.time, commit, checks);
        let outcomes = commits.into_iter().map(apply).collect();
        if checks.deposits && self.time > before {
            self.tables.put(&Table::Latest.key(&[]), &self.time.to_be_bytes())?;
        }
        outcomes
    }

    /// Forgets what has ended. `spread` has the times of guarded versions that have reached their holders.
    pub(crate) fn collect(&mut self, spread: &[u64], most: Collection) -> Result<Vec<wire::Outcome>, Fault> {
        let Collection { receipts, objects, segments } = most;
        let Some(world) = &self.world else { return Ok(vec![wire::Outcome::default()]) };
        let more = receipts::collect(self.tables, self.time, receipts)?
            | offers::collect(self.tables, self.time, receipts)?
            | transactions::collect(self.tables, world, self.time, spread, objects, segments[0])?
            | deposits::collect(self.tables, self.time, segments[1])?;
        Ok(vec![wire::Outcome { repeat: more, ..Default::default() }])
    }

    fn resume(&mut self, resume: wire::Resume) -> Result<Result<()>, Fault> {
        // Of several nodes that show the same, only the first is news.
        if self.world.as_ref().is_none_or(|world| resume.disowned != 0 && !world.disowns(resume.disowned)) {
            return Ok(Ok(()));
        }
        let (now, latest) = (self.time, self.tables.number(&Table::Latest.key(&[]))?);
        if resume.disowned != 0 {
            map_rows::clear(self.tables)?;
            self.sign()?;
        }
        self.set(|world| reigns::begin(world, resume, latest, now))
    }

    /// Makes the map's next revision, unless the request is refused. The world's row is neither read nor signed.
    fn reshape(&mut self, reshaping: wire::Reshaping) -> Result<Result<()>, Fault> {
        let (Some(world), last) = (&self.world, map_rows::head(self.tables)?) else { return Ok(Err(uncreated())) };
        let changes = match groups::reshape(&world.map, last.last_group + 1, reshaping) {
            Ok(changes) => changes,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let last_group = changes.iter().map(|(id, _)| *id).fold(last.last_group, u64::max);
        let head = wire::MapHead { revision: last.revision + 1, last_group };
        map_rows::write(self.tables, head, &changes)?;
        self.world = Some(Arc::new(world.with_map(Arc::new(world.map.amended(changes, head.revision)))));
        Ok(Ok(()))
    }

    fn set(&mut self, change: impl FnOnce(&mut wire::World)) -> Result<Result<()>, Fault> {
        self.edit(|world| {
            change(world);
            Ok(())
        })
    }

    /// Changes the world, unless `change` refuses.
    fn edit(&mut self, change: impl FnOnce(&mut wire::World) -> Result<()>) -> Result<Result<()>, Fault> {
        self.rewrite(|_, world| Ok(change(world)))
    }

    /// The same, for a change that needs the tables.
    fn rewrite(
        &mut self,
        change: impl FnOnce(&T, &mut wire::World) -> Result<Result<()>, Fault>,
    ) -> Result<Result<()>, Fault> {
        let (key, last) = (Table::World.key(&[]), map_rows::head(self.tables)?);
        let (Some(mut world), Some(known)) = (self.tables.message::<wire::World>(&key)?, &self.world) else {
            return Ok(Err(uncreated()));
        };
        (world.revision, world.last_group) = (last.revision + 1, last.last_group);
        match change(self.tables, &mut world)?.and_then(|()| World::sign(self.key, &world)) {
            Ok(signed) => self.world = Some(Arc::new(signed.with_map(Arc::new(known.map.amended([], world.revision))))),
            Err(refusal) => return Ok(Err(refusal)),
        }
        map_rows::write(self.tables, map_rows::later(last, &world), &Vec::new())?;
        self.tables.put(&key, &world.encode_to_vec()).map(Ok)
    }

    fn administer(&mut self, action: Option<Admin>) -> Result<Result<()>, Fault> {
        // Above every version so far, so that none of them is affected.
        self.time += 1;
        let since = self.time;
        match action {
            Some(Admin::Rules(edition)) => match self.check_rules(&edition.rules)? {
                Ok(()) => self.set(|world| world.editions.push(wire::Edition { since, rules: edition.rules })),
                refused => Ok(refused),
            },
            Some(Admin::RotateInvites(_)) => {
                players::forget_invites(self.tables)?;
                // By time, so that a restored world never comes to a series that was withdrawn.
                self.set(|world| world.invites = since.max(world.invites + 1))
            }
            Some(Admin::Terms(terms)) => self.set(|world| terms.apply(world.settings.get_or_insert_default())),
            Some(Admin::Replicas(count)) if (1..=amphora_proto::limits::REPLICAS).contains(&count) => {
                self.set(|world| world.settings.get_or_insert_default().replicas = count)
            }
            Some(Admin::Replicas(_)) => {
                Ok(Err(Error::BadRequest(format!("replicas must be from 1 to {}", amphora_proto::limits::REPLICAS))))
            }
            _ => Ok(Err(Error::malformed("an operator's request"))),
        }
    }

    /// Refuses rules that would keep an existing guarded object differently.
    fn check_rules(&self, rules: &[wire::Rule]) -> Result<Result<()>, Fault> {
        let (new, Some(world)) = (Rules::new(rules), &self.world) else { return Ok(Ok(())) };
        let Ok(new) = new else { return Ok(new.map(drop)) };
        let mut in_use = None;
        for prefix in world.rules().suspect_prefixes(&new) {
            self.tables.each_under(Table::Guarded, prefix.as_key(), &[], |name, object| {
                let name = Name::from_key(name.to_vec().into())?;
                if transactions::is_live(&wire::Guarded::decode(object)?, WorldTime(self.time))
                    && world.rules().keeps_differently(&new, &name)
                {
                    in_use.get_or_insert(name);
                }
                Ok(in_use.is_none())
            })?;
        }
        Ok(in_use.map_or(Ok(()), |name| Err(Error::rules_in_use(&name))))
    }
}

fn uncreated() -> Error {
    Error::Unavailable("the world is yet to be created".into())
}
