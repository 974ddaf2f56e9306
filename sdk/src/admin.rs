//! Requests that change or describe the world itself, or the node's standing in it.

use std::time::Duration;

use amphora_proto::wire::admin_request::Action;
use amphora_proto::wire::directory_client::DirectoryClient;
use amphora_proto::{Result, wire};

use crate::Node;

impl Node {
    /// Changes the whole world's number of copies in each tier. It needs the studio role.
    pub async fn set_replicas(&self, replicas: usize) -> Result<()> {
        self.administer(Action::Replicas(replicas.try_into().unwrap_or(u32::MAX)), self.timeout()).await.map(drop)
    }

    /// Shows a fresh ticket for this node's player, as [`Event::TicketNeeded`](crate::Event::TicketNeeded) asks. The node takes the ticket's role.
    pub async fn reauthenticate(&self, ticket: impl Into<String>) -> Result<()> {
        // A node that started without its world may need one to join it.
        let _permit = self.admit()?;
        self.bound(false, None, self.peer().session.show_ticket(ticket.into(), self.timeout())).await
    }

    pub(crate) async fn administer(&self, action: Action, patience: Duration) -> Result<wire::AdminReply> {
        let (session, request) = (&self.peer().session, wire::AdminRequest { action: Some(action) });
        let asked = session.endpoint.clock().steady();
        let call = |mut client: DirectoryClient<_>| {
            let request = request.clone();
            async move { client.administer(request).await }
        };
        let reply = self.call(true, None, session.directory.change(amphora_net::Lane::Play, patience, call)).await?;
        session.hear_directory(&reply.news.clone().unwrap_or_default(), asked);
        Ok(reply)
    }
}
