//! What the operator and the members may ask.

use std::sync::Arc;

use amphora_net::Tasks;
use amphora_proto::wire::admin_request::Action as Admin;
use amphora_proto::wire::command::Action;
use amphora_proto::wire::revoke::Measure;
use amphora_proto::{Contact, Error, Keypair, NodeId, Result, Role, Rules, check_player_name, limits, wire};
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
    key: Keypair,
    database: Database,
    consensus: Arc<Consensus>,
    members: Arc<Members>,
    names: Arc<Names>,
    timekeeper: Arc<Timekeeper>,
    herald: Arc<Herald>,
}

impl Administration {
    pub(crate) async fn administer(&self, role: Role, request: wire::AdminRequest) -> Result<wire::AdminReply> {
        let (mut banned, mut pass) = (Vec::new(), None);
        // A member applies its world file through its keeper, which has the world's key too.
        let role = if role == Role::Keeper { Role::Operator } else { role };
        match (&request.action, role) {
            (Some(Admin::ListMembers(_)), _) => {}
            (Some(Admin::ListBans(_)), _) => banned = self.bans().await?,
            (Some(Admin::Find(player)), Role::Operator | Role::Studio) => self.find(player).await?,
            (Some(Admin::Ban(player)), Role::Operator) => self.ban(player).await?,
            (Some(Admin::BanInAdvance(player)), Role::Operator) => self.ban_in_advance(player).await?,
            (Some(Admin::Unban(player)), Role::Operator) => self.unban(player).await?,
            (Some(Admin::Release(player)), Role::Operator) => pass = Some(self.release(player).await?),
            (Some(Admin::Demote(player)), Role::Operator) => self.sanction(player, Measure::Demote).await?,
            (Some(Admin::Erase(player)), Role::Operator | Role::Studio) => {
                self.sanction(player, Measure::Erase).await?
            }
            (Some(Admin::Erase(_) | Admin::Find(_)), _) => {
                return Err(Error::Forbidden("exporting or erasing a player needs the studio role".into()));
            }
            (Some(Admin::Rules(edition)), Role::Operator)
                if Rules::new(&edition.rules)? == *self.consensus.world()?.rules() => {}
            (Some(Admin::Rules(_) | Admin::Terms(_)), Role::Operator) => {
                self.consensus.propose_one(Action::Administer(request)).await?;
                // Until a player has heard, it would write in the clear what is now private.
                self.herald.until_all_have_heard().await
            }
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
            pass,
        })
    }

    async fn find(&self, player: &str) -> Result<()> {
        check_player_name(player)?;
        self.names.find(player).await
    }

    async fn sanction(&self, player: &str, measure: Measure) -> Result<()> {
        self.find(player).await?;
        self.revoke(player, measure).await
    }

    async fn ban(&self, player: &str) -> Result<()> {
        if self.names.sanctions(player).await?.banned { Ok(()) } else { self.sanction(player, Measure::Ban).await }
    }

    /// A name that passes for a player's is a slip, since nobody could take it.
    async fn ban_in_advance(&self, player: &str) -> Result<()> {
        if self.names.has_namesake(player).await? {
            self.ban(player).await
        } else {
            self.revoke(player, Measure::Ban).await
        }
    }

    async fn unban(&self, player: &str) -> Result<()> {
        if !self.names.sanctions(player).await?.banned {
            self.find(player).await?;
            return Err(Error::BadRequest(format!("player {player:?} is not banned")));
        }
        self.revoke(player, Measure::Unban).await
    }

    /// Returns what admits the name, once.
    async fn release(&self, player: &str) -> Result<wire::Pass> {
        self.sanction(player, Measure::Release).await?;
        let (id, invites) = (self.names.sanctions(player).await?.released, self.consensus.world()?.invites);
        Ok(wire::Pass { invites, id, player: player.into(), ..Default::default() }.seal(&self.key))
    }

    /// Returns once the super-peers and keepers have been told.
    async fn revoke(&self, player: &str, measure: Measure) -> Result<()> {
        check_player_name(player)?;
        let revocations = |consensus: &Consensus| consensus.world().map(|world| world.revocations_of(player).to_vec());
        let (before, wall) = (revocations(&self.consensus)?, self.timekeeper.clocks().wall.0);
        let revoke = wire::Revoke { player: player.into(), measure: measure.into(), wall, since: 0 };
        let revoked = self.consensus.propose_one(Action::Revoke(revoke)).await;
        if matches!(measure, Measure::Erase | Measure::Ban | Measure::Unban) {
            self.names.note_sanction().await;
        }
        if revoked.is_ok() && revocations(&self.consensus)? != before {
            self.herald.until_all_have_heard().await;
        }
        revoked
    }

    async fn bans(&self) -> Result<Vec<String>> {
        self.database.read_at_length(|tables| sanctions::banned(tables, limits::PAGE)).await.map_err(disk)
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
