//! What can happen to the machine of a player or of a member, whichever it is.

use std::path::PathBuf;
use std::time::Duration;

use amphora_net::Tasks;
use amphora_proto::Result;

use super::{Cluster, Disk};

/// A machine of a cluster. A member's has its keeper too, and a keeper on a machine of its own counts as a player.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Machine {
    Player(usize),
    Member(usize),
}

impl Cluster {
    /// Makes it vanish.
    pub async fn crash(&self, machine: Machine) {
        match machine {
            Machine::Player(player) => self.kill(player).await,
            Machine::Member(member) => self.kill_member(member).await,
        }
    }

    /// Stops it gracefully.
    pub async fn shut_down(&self, machine: Machine) {
        match machine {
            Machine::Player(player) => self.leave(player).await,
            Machine::Member(member) => self.stop_member(member).await,
        }
    }

    /// The ids of its nodes.
    pub fn ids_of(&self, machine: Machine) -> Vec<String> {
        match machine {
            Machine::Player(player) => vec![self.id(player)],
            Machine::Member(member) => self.member_ids(member),
        }
    }

    /// Starts it, unless it is up.
    pub async fn boot(&self, machine: Machine) -> Result<()> {
        match machine {
            Machine::Player(player) if self.node(player).is_some() => Ok(()),
            Machine::Player(player) => self.restart(player).await.map(drop),
            Machine::Member(member) => self.restart_member(member).await,
        }
    }

    /// Its data folder.
    pub fn folder_of(&self, machine: Machine) -> PathBuf {
        match machine {
            Machine::Player(player) => self.folder(player),
            Machine::Member(member) => self.world.lock().builders[member].data.clone(),
        }
    }

    /// The disk under its copies.
    pub fn disk(&self, machine: Machine) -> Disk {
        match machine {
            Machine::Player(player) => self.players.lock()[player].disk.clone(),
            Machine::Member(member) => self.member_disks.lock()[member].clone(),
        }
    }

    /// Closes its lid while `meanwhile` runs: its tasks stand still, and nothing reaches it.
    pub async fn asleep<T>(&self, machine: Machine, meanwhile: impl Future<Output = T>) -> T {
        let tasks_of = |node: &crate::Node| node.peer().session.endpoint.tasks().clone();
        let (ids, tasks, node): (_, Vec<Tasks>, _) = match machine {
            Machine::Player(player) => {
                let node = self.players.lock()[player].node.take();
                (vec![self.id(player)], node.iter().map(tasks_of).collect(), node.map(|node| (player, node)))
            }
            Machine::Member(member) => {
                let both = |directory: &crate::Directory| {
                    [Some(directory.endpoint.tasks().clone()), directory.node().as_ref().map(tasks_of)]
                };
                let tasks = self.world.lock().members[member].iter().flat_map(both).flatten().collect();
                (self.member_ids(member), tasks, None)
            }
        };
        ids.iter().for_each(|id| self.net.isolate(id));
        tasks.iter().for_each(|tasks| tasks.freeze(true));
        let result = meanwhile.await;
        ids.iter().for_each(|id| self.net.reconnect(id));
        tasks.iter().for_each(|tasks| tasks.freeze(false));
        node.into_iter().for_each(|(player, node)| self.players.lock()[player].node = Some(node));
        result
    }

    /// Makes it seem to every machine that it has just slept for so long.
    pub fn skip(&self, time: Duration) {
        self.world.lock().builders.iter().for_each(|member| member.network.wall_clock.skip(time));
        self.players.lock().iter().for_each(|player| player.clock.skip(time));
    }
}
