//! Guarded values: reading them and their earlier versions, and taking and giving the segments of large ones.

use std::collections::BTreeSet;
use std::sync::Arc;

use amphora_proto::wire::command::Action;
use amphora_proto::wire::history_request::Wanted;
use amphora_proto::{
    Certificate, Error, Keypair, Name, NameKey, Refusals, Result, Signer, Verifier, WorldTime, limits, wire,
};
use derive_new::new;
use rusqlite::Connection;

use crate::leader::readers::Readers;
use crate::leader::turns::Turns;
use crate::raft::consensus::{Consensus, refusal_in};
use crate::state::tables::{Fault, Table, Tables, disk};
use crate::state::{deposits, history, transactions};
use crate::storage::database::Database;

/// Serves guarded values.
#[derive(new)]
pub(crate) struct Vault {
    key: Keypair,
    verifier: Arc<Verifier>,
    database: Database,
    consensus: Arc<Consensus>,
    #[new(default)]
    deposits: Turns,
    #[new(default)]
    readers: Readers,
}

impl Vault {
    pub(crate) async fn read(&self, caller: &Certificate, request: wire::ReadRequest) -> Result<wire::ReadReply> {
        self.count_read(caller)?;
        self.consensus.confirm_lead().await?;
        self.readers.in_turn(caller, self.look_up(request)).await
    }

    fn count_read(&self, caller: &Certificate) -> Result<()> {
        self.readers.admit(caller, self.consensus.world()?.settings.read_rate, self.consensus.now())
    }

    async fn look_up(&self, request: wire::ReadRequest) -> Result<wire::ReadReply> {
        let read = move |tables: &Connection| {
            Ok((
                tables.message::<wire::Guarded>(&Table::Guarded.key(&[&request.name]))?,
                tables.number(&Table::Latest.key(&[]))?,
            ))
        };
        let (object, time) = self.database.read(read).await.map_err(disk)?;
        let live = object.filter(|object| transactions::is_live(object, self.consensus.now().max(WorldTime(time))));
        let draft = live
            .map(|object| transactions::draft(object.header.unwrap_or_default(), Some(object.content)))
            .transpose()?;
        let record = Signer::world(self.key.clone()).sign(draft.into_iter().collect()).pop();
        let reign = self.consensus.world()?.lineage.reign_at(time).unwrap_or(0);
        Ok(wire::ReadReply { record: record.map(|record| record.to_wire()), time, reign })
    }

    pub(crate) async fn recall(
        &self,
        caller: &Certificate,
        request: wire::HistoryRequest,
    ) -> Result<wire::HistoryReply> {
        self.count_read(caller)?;
        let (name, world) = (Name::from_key(request.name)?, self.consensus.world()?);
        let may_read = match request.wanted {
            Some(Wanted::NamesAfter(_)) => world.rules().prefixes_of(&caller.player).contains(&name),
            _ => world.shows(&name, caller),
        };
        if !may_read && !caller.role.is_studio() {
            return Err(Error::Forbidden(format!("player {:?} may not read the history of {name}", caller.player)));
        }
        self.consensus.confirm_lead().await?;
        let (key, wanted) =
            (self.key.clone(), request.wanted.ok_or_else(|| Error::malformed("a request for history"))?);
        let viewer = caller.clone();
        let shows =
            move |name: &[u8]| Name::from_key(name.to_vec().into()).is_ok_and(|name| world.shows(&name, &viewer));
        let recall = self.database.read(move |tables| recall(tables, &key, name.as_key(), wanted, shows));
        self.readers.in_turn(caller, recall).await.map_err(disk)
    }

    pub(crate) async fn deposit(&self, caller: &Certificate, record: wire::Record) -> Result<()> {
        let world = self.consensus.world()?;
        let record = self.verifier.verify(record, &world, WorldTime::NEVER)?;
        let guarded = record.name().upload_parts().is_some_and(|(object, ..)| world.rules().policy(&object).guarded);
        guarded.then_some(()).ok_or_else(|| Error::malformed("a deposit of what is no guarded segment"))?;
        let Some(content) = record.content() else {
            let key = Table::Hashes.key(&[record.name().as_key()]);
            let hash = self.database.read(move |tables| tables.get(&key)).await.map_err(disk)?;
            let absent = || Error::BadRequest("the directory does not have that segment".into());
            return hash.filter(|hash| *hash == record.header().hash).map(drop).ok_or_else(absent);
        };
        let deposit =
            wire::Deposit { name: record.name().key(), content: content.clone(), player: record.writer().into() };
        refusal_in(self.deposits.run(caller, self.consensus.propose_patiently(Action::Deposit(deposit))).await?)
    }

    pub(crate) async fn fetch(&self, caller: &Certificate, request: wire::FetchRequest) -> Result<wire::FetchReply> {
        self.count_read(caller)?;
        let name = Name::from_key(request.name)?;
        let fetch = self.database.read(move |tables| deposits::fetch(tables, &name));
        let content = self.readers.in_turn(caller, fetch).await.map_err(disk)?;
        Ok(wire::FetchReply { content: content.map(Into::into) })
    }
}

fn recall(
    tables: &Connection,
    key: &Keypair,
    name: &[u8],
    wanted: Wanted,
    shows: impl Fn(&[u8]) -> bool,
) -> Result<wire::HistoryReply, Fault> {
    let (mut reply, current) =
        (wire::HistoryReply::default(), tables.message::<wire::Guarded>(&Table::Guarded.key(&[name]))?);
    match wanted {
        Wanted::Versions(_) => {
            reply.versions = history::list(tables, name)?;
            reply.versions.extend(current.and_then(|current| current.header));
            reply.versions.reverse();
        }
        Wanted::Version(version) => {
            let mut candidates = current.into_iter().chain(history::get(tables, name, version.time)?);
            let found = candidates.find_map(|object| {
                Some((object.header.filter(|header| header.version == Some(version))?, object.content))
            });
            let draft = found.map(|(header, content)| transactions::draft(header, Some(content))).transpose()?;
            reply.record =
                Signer::world(key.clone()).sign(draft.into_iter().collect()).pop().map(|record| record.to_wire());
        }
        Wanted::NamesAfter(after) => {
            let is_wanted = |name: &[u8]| name > &after[..] && shows(name);
            let mut names: BTreeSet<_> =
                history::names_under(tables, name)?.into_iter().filter(|name| is_wanted(name)).collect();
            let mut found = 0;
            tables.each_under(Table::Guarded, name, &after, |name, _| {
                found += usize::from(is_wanted(name) && names.replace(name.to_vec()).is_none());
                Ok(found < limits::DEFAULT_PAGE)
            })?;
            reply.names = names.into_iter().take(limits::DEFAULT_PAGE).map(Into::into).collect();
        }
    }
    Ok(reply)
}
