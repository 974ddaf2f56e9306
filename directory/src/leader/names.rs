//! Giving nodes their players' names, and finding the player that an operator means.

use std::sync::Arc;

use amphora_net::Latest;
use amphora_proto::wire::command::Action;
use amphora_proto::{Error, Result, wire};
use derive_new::new;
use rusqlite::Connection;
use tokio::sync::Mutex;

use crate::leader::namesakes::{Namesakes, Typed};
use crate::raft::consensus::Consensus;
use crate::state::tables::disk;
use crate::state::{players, sanctions};
use crate::storage::database::Database;

/// Enters names in the state, and keeps out those that resemble another.
#[derive(new)]
pub(crate) struct Names {
    database: Database,
    consensus: Arc<Consensus>,
    /// With the term in which it was built. That is when a name first has to be checked.
    #[new(default)]
    index: Mutex<Option<(Option<u64>, Namesakes)>>,
}

impl Names {
    /// Enters a name's holder. If it `is_checked`, the name must resemble no other.
    pub(crate) async fn take(&self, enrolment: wire::Enrolment, is_checked: bool) -> Result<()> {
        let player = enrolment.player.clone();
        self.reserve(&player, is_checked).await?;
        let taken = self.consensus.propose_one(Action::Enrol(enrolment)).await;
        if taken.as_ref().is_err_and(|refusal| !refusal.may_have_changed()) && !self.exists(&player).await? {
            self.index.lock().await.iter_mut().for_each(|(_, names)| names.remove(&player));
        }
        taken
    }

    /// Adds a name to the index before it is proposed, so that of two namesakes who come at once only one gets in.
    async fn reserve(&self, player: &str, is_checked: bool) -> Result<()> {
        let (mut index, term) = (self.index.lock().await, self.consensus.serving.latest());
        index.take_if(|(built, _)| *built != term);
        if index.is_none() && is_checked {
            *index = Some((term, self.database.read_at_length(build).await.map_err(disk)?));
        }
        if let Some((_, names)) = &mut *index {
            is_checked.then(|| names.check(player)).transpose()?;
            names.add(player);
        }
        Ok(())
    }

    /// Notes that a name may have been barred or freed. Its looks may be another's too.
    pub(crate) async fn note_sanction(&self) {
        *self.index.lock().await = None;
    }

    async fn exists(&self, player: &str) -> Result<bool> {
        let player = player.to_owned();
        self.database.read(move |tables| players::exists(tables, &player)).await.map_err(disk)
    }

    pub(crate) async fn sanctions(&self, player: &str) -> Result<wire::Sanctions> {
        let player = player.to_owned();
        self.database.read(move |tables| sanctions::of(tables, &player)).await.map_err(disk)
    }

    /// Fails unless there is such a player, and then names the one that may have been meant.
    pub(crate) async fn find(&self, player: &str) -> Result<()> {
        if self.exists(player).await? {
            return Ok(());
        }
        let hint = match self.sanctions(player).await? {
            wire::Sanctions { erased: 1.., .. } => "; it has been erased".into(),
            wire::Sanctions { banned: true, .. } => "; the name is banned in advance".into(),
            _ => {
                self.likeliest(player).await?.map(|(_, other)| format!("; did you mean {other:?}?")).unwrap_or_default()
            }
        };
        Err(Error::BadRequest(format!("there is no player {player:?}{hint}")))
    }

    /// Whether a player has this name, or one that passes for it.
    pub(crate) async fn has_namesake(&self, typed: &str) -> Result<bool> {
        Ok(matches!(self.likeliest(typed).await?, Some((0, _))))
    }

    /// The player whose name is the fewest slips away, with their number.
    async fn likeliest(&self, typed: &str) -> Result<Option<(usize, String)>> {
        let typed = Typed::new(typed);
        let search = move |tables: &Connection| {
            let mut best = None::<(usize, String)>;
            players::each_name(tables, |name| {
                best = best.take().into_iter().chain(typed.slips_to(name).map(|slips| (slips, name.into()))).min();
            })?;
            Ok(best)
        };
        self.database.read_at_length(search).await.map_err(disk)
    }
}

fn build(tables: &Connection) -> Result<Namesakes, crate::state::tables::Fault> {
    let mut names = Namesakes::new();
    players::each_name(tables, |name| names.add(name))?;
    sanctions::banned(tables, usize::MAX)?.iter().for_each(|name| names.add(name));
    Ok(names)
}
