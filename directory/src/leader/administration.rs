//! What the operator and the members may ask.

use std::sync::Arc;

use amphora_net::Tasks;
use amphora_proto::wire::admin_request::Action as Admin;
use amphora_proto::wire::command::Action;
use amphora_proto::wire::revoke::Measure;
use amphora_proto::{Contact, Error, NodeId, Result, Role, Rules, check_player_name, limits, wire};
use derive_new::new;
use futures::Stream;

use crate::leader::herald::Herald;
use crate::leader::names::Names;
use crate::leader::timekeeper::Timekeeper;
use crate::raft::consensus::Consensus;
use crate::raft::membership::Members;
use crate::state::sanctions;
use crate::state::tables::disk;
use crate::storage::backup;
use crate::storage::database::Database;

/// Changes the rules, bans, invites and members, and gives backups their rows.
#[derive(new)]
pub(crate) struct Administration {
    tasks: Tasks,
    database: Database,
    consensus: Arc<Consensus>,
    members: Arc<Members>,
    names: Arc<Names>,
    timekeeper: Arc<Timekeeper>,
    herald: Arc<Herald>,
}

impl Administration {
    pub(crate) async fn administer(&self, role: Role, request: wire::AdminRequest) -> Result<wire::AdminReply> {
        let mut banned = Vec::new();
        match (&request.action, role) {
            (Some(Admin::ListMembers(_)), _) => {}
            (Some(Admin::ListBans(_)), _) => banned = self.bans().await?,
            (Some(Admin::Ban(player)), Role::Operator) => self.revoke(player, Measure::Ban).await?,
            (Some(Admin::Release(player)), Role::Operator) => self.revoke(player, Measure::Release).await?,
            (Some(Admin::Demote(player)), Role::Operator) => self.revoke(player, Measure::Demote).await?,
            (Some(Admin::Erase(player)), Role::Operator | Role::Studio) => self.revoke(player, Measure::Erase).await?,
            (Some(Admin::Erase(_)), _) => {
                return Err(Error::Forbidden("erasing a player needs the studio role".into()));
            }
            (Some(Admin::Rules(edition)), Role::Operator)
                if Rules::new(&edition.rules)? == *self.consensus.world()?.rules() => {}
            (Some(Admin::AddMember(contact)), Role::Directory) => self.members.add(Contact::try_from(contact)?).await?,
            (Some(Admin::RemoveMember(id)), Role::Operator) => self.members.remove(NodeId::from_slice(id)?).await?,
            (Some(Admin::Replicas(_)), Role::Studio) | (_, Role::Operator) => {
                self.consensus.propose_one(Action::Administer(request)).await?
            }
            (Some(Admin::Replicas(_)), _) => {
                return Err(Error::Forbidden("changing replicas needs the studio role".into()));
            }
            _ => return Err(Error::Forbidden("that needs the world's operator token".into())),
        }
        Ok(wire::AdminReply {
            news: Some(self.herald.news(&wire::Known::default(), None)?),
            members: self.members.list(),
            banned,
        })
    }

    /// Returns once the super-peers and keepers have been told.
    async fn revoke(&self, player: &str, measure: Measure) -> Result<()> {
        check_player_name(player)?;
        let revocations = |consensus: &Consensus| consensus.world().map(|world| world.revocations_of(player).to_vec());
        let (before, wall) = (revocations(&self.consensus)?, self.timekeeper.clocks().wall.0);
        let revoke = wire::Revoke { player: player.into(), measure: measure.into(), wall };
        let revoked = self.consensus.propose_one(Action::Revoke(revoke)).await;
        if matches!(measure, Measure::Release | Measure::Erase) {
            self.names.note_release().await;
        }
        if revoked.is_ok() && revocations(&self.consensus)? != before {
            self.herald.until_all_have_heard().await;
        }
        revoked
    }

    async fn bans(&self) -> Result<Vec<String>> {
        let mut banned =
            self.database.read_at_length(|tables| sanctions::banned(tables, limits::PAGE)).await.map_err(disk)?;
        let world = self.consensus.world()?;
        banned.extend(world.revocations().filter(|revocation| revocation.banned).map(|ban| ban.player.clone()));
        Ok(banned)
    }

    /// A keeper has the world's key too.
    pub(crate) async fn export(&self, role: Role) -> Result<impl Stream<Item = Result<wire::Rows>> + use<>> {
        if !matches!(role, Role::Operator | Role::Keeper) {
            return Err(Error::Forbidden("that needs the world's operator token".into()));
        }
        self.consensus.confirm_lead().await?;
        Ok(backup::pages(self.database.clone(), &self.tasks))
    }
}
