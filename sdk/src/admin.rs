//! Requests that change or describe the world itself.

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

    pub(crate) async fn administer(&self, action: Action, patience: Duration) -> Result<Vec<wire::Member>> {
        let (session, request) = (&self.peer().session, wire::AdminRequest { action: Some(action) });
        let asked = session.endpoint.clock().steady();
        let call = |mut client: DirectoryClient<_>| {
            let request = request.clone();
            async move { client.administer(request).await }
        };
        let reply = self.call(true, None, session.directory.change(amphora_net::Lane::Play, patience, call)).await?;
        session.hear_directory(&reply.news.unwrap_or_default(), asked);
        Ok(reply.members)
    }
}
