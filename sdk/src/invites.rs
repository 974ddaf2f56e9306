//! Making and withdrawing invites.

use std::time::Duration;

use amphora_proto::wire::admin_request::Action;
use amphora_proto::wire::{self, Pass};
use amphora_proto::{Error, Invite, Result};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::Operator;

/// An invite to be made. Await it for its text.
#[must_use = "it does nothing until it is awaited"]
pub struct NewInvite<'a> {
    operator: &'a Operator,
    expires: Option<Duration>,
    uses: Option<u32>,
    rotate: bool,
}

impl Operator {
    /// Starts to make an invite. With no limits, it is the one that the directory prints.
    pub fn new_invite(&self) -> NewInvite<'_> {
        NewInvite { operator: self, expires: None, uses: None, rotate: false }
    }

    /// The text of an invite that names every member.
    pub(crate) fn invite_with(&self, pass: Option<Pass>) -> String {
        let (world, own) = (self.node.peer().session.world(), &self.token.addresses);
        // The token's come first, so that this is the text that its member prints.
        let listed: Vec<_> = world.members.iter().flat_map(|member| member.addresses.clone()).collect();
        let mut addresses: Vec<_> = own.iter().filter(|address| listed.contains(address)).cloned().collect();
        addresses.extend(listed.into_iter().filter(|address| !own.contains(address)));
        Invite { world: self.token.key.id(), addresses, pass }.to_string()
    }
}

impl NewInvite<'_> {
    /// It admits nobody new after this long.
    pub fn expires(self, after: Duration) -> Self {
        Self { expires: Some(after), ..self }
    }

    /// It admits this many new players.
    pub fn uses(self, players: u32) -> Self {
        Self { uses: Some(players), ..self }
    }

    /// Withdraws every earlier invite first. Those who have joined stay, and can come back with the invite that they have.
    pub fn rotate(self, rotate: bool) -> Self {
        Self { rotate, ..self }
    }

    async fn make(self) -> Result<String> {
        let Self { operator, expires, uses, rotate } = self;
        if uses == Some(0) || expires.is_some_and(|after| after.is_zero()) {
            return Err(Error::BadRequest("an invite with no uses, or no time, would admit nobody".into()));
        }
        let session = &operator.node.peer().session;
        match rotate {
            true => operator.act(Action::RotateInvites(wire::Empty {})).await.map(drop)?,
            false => session.refresh().await?,
        }
        let pass = Pass {
            invites: session.world().invites,
            id: uses.map_or(0, |_| rand::random()),
            expires: expires.map_or(0, |after| (session.now() + after).to_end()),
            uses: uses.unwrap_or(0),
            ..Pass::default()
        };
        Ok(operator.invite_with(Some(pass.seal(&operator.token.key))))
    }
}

impl<'a> IntoFuture for NewInvite<'a> {
    type Output = Result<String>;
    type IntoFuture = BoxFuture<'a, Result<String>>;

    fn into_future(self) -> Self::IntoFuture {
        self.make().boxed()
    }
}
