//! What the operator and the members may ask.

use std::sync::Arc;

use amphora_net::Tasks;
use amphora_proto::wire::admin_request::Action as Admin;
use amphora_proto::wire::command::Action;
use amphora_proto::{Contact, Error, NodeId, Result, Role, wire};
use derive_new::new;
use futures::Stream;

use crate::leader::herald::Herald;
use crate::raft::consensus::Consensus;
use crate::raft::membership::Members;
use crate::storage::backup;
use crate::storage::database::Database;

/// Changes the rules, bans and members, and gives backups their rows.
#[derive(new)]
pub(crate) struct Administration {
    tasks: Tasks,
    database: Database,
    consensus: Arc<Consensus>,
    members: Arc<Members>,
    herald: Arc<Herald>,
}

impl Administration {
    pub(crate) async fn administer(&self, role: Role, request: wire::AdminRequest) -> Result<wire::AdminReply> {
        match (&request.action, role) {
            (Some(Admin::ListMembers(_)), _) => {}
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
        Ok(wire::AdminReply { news: Some(self.herald.news(0)?), members: self.members.list() })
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
