use std::path::Path;
use std::time::{Duration, SystemTime};

use amphora_directory::{Ticket, ticket_secret};
use amphora_proto::wire::admin_request::Action;
use amphora_proto::{Contact, Error, OperatorToken, Result, Role, WorldTime, wire};

use crate::{MemberInfo, Node, NodeBuilder, PlayerReport};

/// A connection to a world with its operator token, which may do anything.
pub struct Operator {
    pub(crate) node: Node,
    pub(crate) token: OperatorToken,
}

fn mint(operator_token: &str, player: &str, role: Role, valid_for: Duration) -> Result<String> {
    let now = WorldTime(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Ticket { player: player.into(), role, issued: Some(now) }
        .mint(&operator_token.parse::<OperatorToken>()?.key, now + valid_for)
}

impl Operator {
    /// Connects with the text of `operator.token`.
    pub async fn connect(operator_token: &str) -> Result<Self> {
        Self::over(NodeBuilder::new(operator_token.parse().map(|token: OperatorToken| token.invite())), operator_token)
            .await
    }

    pub(crate) async fn over(builder: NodeBuilder, token: &str) -> Result<Self> {
        Ok(Self { node: builder.warrant(token, Role::Operator).join().await?, token: token.parse()? })
    }

    /// The text of an `operator.token` file, in UTF-8 or UTF-16.
    pub fn read_token(path: impl AsRef<Path>) -> Result<String> {
        let path = path.as_ref();
        crate::files::read_text(path)?.ok_or_else(|| {
            Error::Local(format!(
                "cannot read the operator token {}: there is no such file; it is operator.token in the directory's data folder",
                path.display()
            ))
        })
    }

    /// The invite to the world that an operator token is for. It needs no connection, so after a rotation it needs a member's current token.
    pub fn invite(operator_token: &str) -> Result<String> {
        Ok(operator_token.parse::<OperatorToken>()?.invite().to_string())
    }

    /// Mints a ticket for a player. It needs no connection.
    pub fn ticket(operator_token: &str, player: &str, valid_for: Duration) -> Result<String> {
        mint(operator_token, player, Role::Player, valid_for)
    }

    /// The same for the studio role, which may read and write everything.
    pub fn studio_ticket(operator_token: &str, player: &str, valid_for: Duration) -> Result<String> {
        mint(operator_token, player, Role::Studio, valid_for)
    }

    /// The HS256 secret with which a login service mints tickets.
    pub fn ticket_secret(operator_token: &str) -> Result<String> {
        Ok(ticket_secret(&operator_token.parse::<OperatorToken>()?.key))
    }

    /// The operator's node. It may read and write everything, and holds nothing.
    pub fn node(&self) -> &Node {
        &self.node
    }

    pub(crate) async fn act(&self, action: Action) -> Result<Vec<wire::Member>> {
        Ok(self.node.administer(action, self.node.timeout()).await?.members)
    }

    /// As [`Node::players`].
    pub async fn players(&self) -> Result<Vec<PlayerReport>> {
        self.node.players().await
    }

    /// Takes the studio role from a player, whose nodes play on as any player's. Only a ticket that says it was made after this gives the role back.
    pub async fn demote(&self, player: &str) -> Result<()> {
        self.act(Action::Demote(player.into())).await.map(drop)
    }

    /// Bans a player: its nodes are dropped, and no write of its from more than 2 s later is taken. Earlier ones stay.
    ///
    /// Like every call here that takes a player, it is [`Error::BadRequest`] if there is no such player.
    pub async fn ban(&self, player: &str) -> Result<()> {
        self.act(Action::Ban(player.into())).await.map(drop)
    }

    /// Bans a name that no player may have yet.
    pub async fn ban_in_advance(&self, player: &str) -> Result<()> {
        self.act(Action::BanInAdvance(player.into())).await.map(drop)
    }

    /// Lifts a ban, and changes nothing else. The player comes back as before.
    pub async fn unban(&self, player: &str) -> Result<()> {
        self.act(Action::Unban(player.into())).await.map(drop)
    }

    /// Takes a player's name from its key, as when its folder is lost, and lifts any ban on it. Returns an invite that admits
    /// that name once, to its saves. A ticket does too, and no other invite does.
    pub async fn release(&self, player: &str) -> Result<String> {
        let reply = self.node.administer(Action::Release(player.into()), self.node.timeout()).await?;
        Ok(self.invite_with(reply.pass))
    }

    /// The directory's members.
    pub async fn members(&self) -> Result<Vec<MemberInfo>> {
        Ok(self.act(Action::ListMembers(wire::Empty {})).await?.iter().filter_map(MemberInfo::of).collect())
    }

    /// Removes a member of the directory, by its id or its address.
    pub async fn remove_member(&self, member: &str) -> Result<()> {
        let members = self.act(Action::ListMembers(wire::Empty {})).await?;
        let mut contacts = members.iter().filter_map(|member| Contact::try_from(member.contact.as_ref()?).ok());
        let found = contacts.find(|contact| {
            contact.id.to_string() == member || contact.addresses.iter().any(|address| address == member)
        });
        let found = found.ok_or_else(|| {
            Error::BadRequest(format!("the directory has no member with the id or address {member:?}"))
        })?;
        self.act(Action::RemoveMember(found.id.to_bytes())).await.map(drop)
    }
}
