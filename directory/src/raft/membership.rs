//! Adding, removing and listing the directory's members.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use amphora_net::{DirectoryClient, Endpoint, Latest};
use amphora_proto::wire::admin_request::Action;
use amphora_proto::{Contact, Error, NodeId, Result, wire};
use derive_new::new;
use openraft::ChangeMembers;

use crate::raft::consensus::Consensus;
use crate::raft::types::Seat;
use crate::state::tables::disk;

const MOST_MEMBERS: usize = 7;
const PATIENCE: Duration = Duration::from_secs(10);
/// How long one request waits for a new member to catch up. The member then asks again.
const CATCH_UP: Duration = Duration::from_millis(1500);
/// Entries that a member may lag by and count as caught up.
const LAG: u64 = 8;

/// The directory's members.
#[derive(new)]
pub(crate) struct Members {
    endpoint: Endpoint,
    consensus: Arc<Consensus>,
}

impl Members {
    /// The members, as this one's log has them.
    pub(crate) async fn seats(&self) -> Result<Vec<NodeId>> {
        Ok(self.contacts().await?.into_iter().map(|contact| contact.id).collect())
    }

    pub(crate) async fn contacts(&self) -> Result<Vec<Contact>> {
        let read = self.consensus.raft.with_raft_state(|state| {
            state.membership_state.effective().nodes().map(|(_, seat)| seat.contact()).collect()
        });
        read.await.map_err(|error| disk(error.into()))
    }

    /// Asks the leader among the other members, and returns its list of them.
    async fn ask_others(
        &self,
        addresses: Vec<String>,
        action: Action,
        patience: Duration,
    ) -> Result<Vec<wire::Member>> {
        let own = self.endpoint.contact(self.endpoint.id());
        let request = wire::AdminRequest { action: Some(action) };
        let call = |mut client: wire::directory_client::DirectoryClient<_>| {
            let request = request.clone();
            async move { client.administer(request).await }
        };
        let others = addresses.into_iter().filter(|address| !own.addresses.contains(address)).collect();
        Ok(DirectoryClient::new(self.endpoint.clone(), others).ask(patience, call).await?.members)
    }

    async fn ask_for_seat(&self, addresses: Vec<String>) -> Result<bool> {
        let own = wire::Contact::from(&self.endpoint.contact(self.endpoint.id()));
        let members = self.ask_others(addresses, Action::AddMember(own.clone()), PATIENCE).await?;
        Ok(members.iter().any(|member| member.voter && member.contact.as_ref() == Some(&own)))
    }

    /// Fails if the leader says that this member was removed, which its own log may never show.
    pub(crate) async fn check_seat(&self, patience: Duration) -> Result<()> {
        let id = self.endpoint.id();
        let others =
            self.contacts().await?.into_iter().filter(|member| member.id != id).flat_map(|member| member.addresses);
        match self.ask_others(others.collect(), Action::ListMembers(wire::Empty {}), patience).await {
            Ok(members) if !members.iter().any(|member| is(member, id.short())) => Err(Error::Forbidden(
                "this member was removed from the directory; join again from an empty folder".into(),
            )),
            _ => Ok(()),
        }
    }

    pub(crate) async fn votes(&self) -> Result<bool> {
        let id = self.endpoint.id().short();
        let votes = self
            .consensus
            .raft
            .with_raft_state(move |state| state.membership_state.effective().voter_ids().any(|voter| voter == id));
        votes.await.map_err(|error| disk(error.into()))
    }

    /// Becomes a voting member.
    pub(crate) async fn join(&self, addresses: Vec<String>) -> Result<()> {
        while !self.ask_for_seat(addresses.clone()).await? {}
        let _ = self.consensus.watch_world().wait_for(Option::is_some).await;
        Ok(())
    }

    /// Tells the leader if this member has come back at another address.
    pub(crate) async fn announce_address(self: Arc<Self>) {
        let own = self.endpoint.contact(self.endpoint.id());
        while let Ok(members) = self.contacts().await
            && members.iter().any(|member| member.id == own.id && *member != own)
        {
            let addresses =
                members.into_iter().filter(|member| member.id != own.id).flat_map(|member| member.addresses).collect();
            let _ = if self.consensus.leads() {
                self.add(own.clone()).await
            } else {
                self.ask_for_seat(addresses).await.map(drop)
            };
            tokio::time::sleep(CATCH_UP).await;
        }
    }

    async fn change(&self, change: ChangeMembers<u64, Seat>) -> Result<()> {
        let unknown = |why: &dyn std::fmt::Display| {
            Error::OutcomeUnknown(format!("the directory could not change its members: {why}"))
        };
        // Its own task, because a change that is dropped halfway leaves a joint configuration.
        let (raft, (done, changed)) = (self.consensus.raft.clone(), tokio::sync::oneshot::channel());
        self.endpoint.tasks().spawn(async move { _ = done.send(raft.change_membership(change, false).await) });
        let changed = tokio::time::timeout(PATIENCE, changed)
            .await
            .map_err(|error| unknown(&error))?
            .map_err(|error| unknown(&error))?;
        self.consensus.stir.notify_one();
        changed.map(drop).map_err(|error| unknown(&error))
    }

    /// Adds a member as a learner, and as a voter once it has caught up. Safe to repeat.
    pub(crate) async fn add(&self, contact: Contact) -> Result<()> {
        let (id, members) = (contact.id.short(), self.contacts().await?);
        if members.len() >= MOST_MEMBERS && members.iter().all(|member| member.id != contact.id) {
            return Err(Error::BadRequest(format!("a directory has at most {MOST_MEMBERS} members; remove one first")));
        }
        if !members.contains(&contact) {
            self.change(ChangeMembers::SetNodes(BTreeMap::from([(id, Seat::from(contact))]))).await?;
        }
        if self.list().iter().any(|member| member.voter && is(member, id)) {
            return Ok(());
        }
        let wait = self.consensus.raft.wait(Some(CATCH_UP));
        match wait.metrics(|metrics| caught_up(metrics, id), "catching up").await {
            Ok(_) => self.change(ChangeMembers::AddVoterIds(BTreeSet::from([id]))).await,
            Err(_) => Ok(()),
        }
    }

    pub(crate) async fn remove(&self, id: NodeId) -> Result<()> {
        let members = self.list();
        let ids = BTreeSet::from([id.short()]);
        match members.iter().find(|member| is(member, id.short())) {
            None => Ok(()),
            Some(member) if !member.voter => self.change(ChangeMembers::RemoveNodes(ids)).await,
            Some(_) if members.iter().filter(|member| member.voter).count() > 1 => {
                self.change(ChangeMembers::RemoveVoters(ids)).await
            }
            Some(_) => Err(Error::BadRequest("the directory's last member cannot be removed".into())),
        }
    }

    /// Makes the world list Raft's members, so that every node learns them.
    pub(crate) async fn publish(&self) -> Result<()> {
        let members = self.contacts().await?;
        if members == self.consensus.world()?.members {
            Ok(())
        } else {
            self.consensus
                .propose_one(wire::command::Action::Members(wire::Contacts {
                    contacts: members.iter().map(Into::into).collect(),
                }))
                .await
        }
    }

    /// Finishes a change of members that a crash left halfway.
    pub(crate) async fn settle(&self) -> Result<()> {
        let joint = self
            .consensus
            .raft
            .metrics()
            .peek(|metrics| metrics.membership_config.membership().get_joint_config().len() > 1);
        if joint { self.change(ChangeMembers::AddVoterIds(BTreeSet::new())).await } else { Ok(()) }
    }

    pub(crate) fn list(&self) -> Vec<wire::Member> {
        let metrics = self.consensus.raft.metrics().latest();
        let describe = |(id, seat): (&u64, &Seat)| wire::Member {
            contact: Some((&seat.contact()).into()),
            voter: metrics.membership_config.voter_ids().any(|voter| voter == *id),
            leader: metrics.current_leader == Some(*id),
            reachable: *id == metrics.id || (caught_up(&metrics, *id) && self.endpoint.is_connected(seat.contact().id)),
        };
        metrics.membership_config.nodes().map(describe).collect()
    }
}

fn is(member: &wire::Member, id: u64) -> bool {
    member.contact.as_ref().is_some_and(|contact| contact.id.starts_with(&id.to_be_bytes()))
}

fn caught_up(metrics: &openraft::RaftMetrics<u64, Seat>, id: u64) -> bool {
    let matched = metrics.replication.as_ref().and_then(|all| *all.get(&id)?);
    matched.is_some_and(|matched| matched.index + LAG >= metrics.last_log_index.unwrap_or(0))
}
