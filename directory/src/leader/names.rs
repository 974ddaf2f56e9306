//! Giving nodes their players' names.

use std::sync::Arc;

use amphora_net::Latest;
use amphora_proto::wire::command::Action;
use amphora_proto::{Error, NodeId, Result, guest_name, wire};
use derive_new::new;
use rusqlite::Connection;
use tokio::sync::Mutex;

use crate::leader::namesakes::Namesakes;
use crate::raft::consensus::Consensus;
use crate::state::tables::{Table, Tables, disk};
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
    /// Gives a name that has no owner to a node. `is_vouched` is whether it may resemble another.
    pub(crate) async fn take(
        &self,
        player: &str,
        node: NodeId,
        pass: Option<wire::Pass>,
        is_vouched: bool,
    ) -> Result<()> {
        let is_checked = !is_vouched && player != guest_name(node);
        self.reserve(player, is_checked).await?;
        let enrolment = wire::Enrolment { player: player.into(), key: node.to_bytes(), pass };
        let taken = self.consensus.propose_one(Action::Enrol(enrolment)).await;
        if taken.as_ref().is_err_and(|refusal| !refusal.may_have_changed()) && self.owner(player).await?.is_none() {
            self.index.lock().await.iter_mut().for_each(|(_, names)| names.remove(player));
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

    /// Notes that a name has been released. Its looks may be another's too.
    pub(crate) async fn note_release(&self) {
        *self.index.lock().await = None;
    }

    pub(crate) async fn owner(&self, player: &str) -> Result<Option<Vec<u8>>, Error> {
        let key = Table::Players.key(&[player.as_bytes()]);
        self.database.read(move |tables| tables.get(&key)).await.map_err(disk)
    }
}

fn build(tables: &Connection) -> Result<Namesakes, crate::state::tables::Fault> {
    let mut names = Namesakes::new();
    tables.each(Table::Players, |name, _| {
        names.add(&String::from_utf8_lossy(name));
        Ok(true)
    })?;
    Ok(names)
}
