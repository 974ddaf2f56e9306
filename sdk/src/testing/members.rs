//! A cluster's directory members: what they know, and stopping, starting and adding them.

use amphora_proto::Result;
use futures::future::OptionFuture;

use super::{Cluster, Disk, WallClock};
use crate::Directory;

pub(super) fn ids(member: &Directory) -> Vec<String> {
    [member.id()].into_iter().chain(member.node().map(|node| node.status().node)).collect()
}

impl Cluster {
    /// Whether a directory member's own node has yet to join.
    pub(super) fn awaits_a_keeper(&self) -> bool {
        self.world.lock().members.iter().flatten().any(|member| member.node().is_none())
    }

    /// The ids of a directory member and of its own node.
    pub fn member_ids(&self, member: usize) -> Vec<String> {
        let running = self.world.lock().members[member].as_ref().map(ids);
        let known = &mut self.member_ids.lock()[member];
        running.into_iter().flatten().for_each(|id| known.extend(Some(id).filter(|id| !known.contains(id))));
        known.clone()
    }

    /// A member's wall clock, which lasts across its restarts.
    pub fn member_clock(&self, member: usize) -> WallClock {
        self.world.lock().builders[member].network.wall_clock.clone()
    }

    /// Has a member take its wall clock at its word from its next start.
    pub fn trust_clock(&self, member: usize) {
        let builder = &mut self.world.lock().builders[member];
        *builder = builder.clone().trust_clock(true);
    }

    /// The member that leads.
    pub fn leader(&self) -> Option<usize> {
        self.world.lock().members.iter().position(|member| member.as_ref().is_some_and(|member| member.member.leads()))
    }

    /// Whether a member is up and knows of a leader.
    pub fn has_leader(&self, member: usize) -> bool {
        self.world.lock().members[member].as_ref().is_some_and(|member| member.member.has_leader())
    }

    /// A member's Raft term, unless it is down.
    pub fn term(&self, member: usize) -> Option<u64> {
        Some(self.world.lock().members[member].as_ref()?.member.term())
    }

    /// The index up to which a member has applied its log.
    pub fn applied(&self, member: usize) -> Option<u64> {
        self.world.lock().members[member].as_ref()?.member.applied()
    }

    /// The index up to which a member has compacted its log.
    pub fn compacted(&self, member: usize) -> Option<u64> {
        self.world.lock().members[member].as_ref()?.member.compacted()
    }

    /// Makes a directory member and its keeper vanish.
    pub async fn kill_member(&self, member: usize) {
        let ids = self.member_ids(member);
        let Some(directory) = self.world.lock().members[member].take() else { return };
        ids.iter().for_each(|id| self.net.isolate(id));
        directory.halt(false).await;
    }

    /// Stops them gracefully.
    pub async fn stop_member(&self, member: usize) {
        let directory = self.world.lock().members[member].take();
        OptionFuture::from(directory.map(Directory::stop)).await;
    }

    /// Adds a member that joins the others at its first start.
    pub fn enlist_member(&self) -> usize {
        let (token, disk, mut world) = (self.token(), Disk::default(), self.world.lock());
        let (index, mut builder) = (world.builders.len(), world.builders[0].clone().join(token));
        builder.data = world.path().join(format!("member-{index}"));
        (builder.network.wall_clock, builder.store_wrapper) = (WallClock::default(), Some(disk.wrapper()));
        world.builders.push(builder);
        world.members.push(None);
        self.member_disks.lock().push(disk);
        self.member_ids.lock().push(Vec::new());
        index
    }

    /// Starts a member again from its folder, unless it is up.
    pub async fn restart_member(&self, member: usize) -> Result<()> {
        let builder = Some(self.world.lock())
            .and_then(|world| world.members[member].is_none().then(|| world.builders[member].clone()));
        if let Some(builder) = builder {
            self.member_ids(member).iter().for_each(|id| self.net.reconnect(id));
            let directory = Box::pin(builder.start()).await?;
            self.world.lock().members[member] = Some(directory);
        }
        Ok(())
    }
}
