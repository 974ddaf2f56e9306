//! Faults that change which machines a world has.

use std::fs;

use amphora::testing::Machine;
use tokio::time::sleep;

use super::blow::Blow;
use super::{REVIVAL, is_member};
use crate::trial::journal::Effect;
use crate::trial::stage::eventually;

impl Blow<'_> {
    pub(super) async fn add(&self, machine: Machine) {
        self.of.revive(machine).await;
        self.of.machines.borrow_mut().push(machine);
    }

    async fn add_keeper(&self) {
        let keeper = Machine::Player(self.of.stage.cluster.enlist_keeper());
        self.of.keepers.borrow_mut().push(keeper);
        self.add(keeper).await;
    }

    fn remove(&self, machine: Machine) {
        self.of.machines.borrow_mut().retain(|other| *other != machine);
    }

    /// A keeper's disk dies, and another starts on an empty folder.
    pub(super) async fn lose_keeper(&self, machine: Machine) {
        let cluster = &self.of.stage.cluster;
        let lose = async {
            cluster.crash(machine).await;
            sleep(self.fault.lasts).await;
            if is_member(&machine) {
                let folder = cluster.folder_of(machine).join("keeper");
                return Ok(fs::remove_dir_all(&folder).and_then(|()| fs::create_dir(&folder))?);
            }
            self.remove(machine);
            self.add_keeper().await;
            Ok(())
        };
        self.take(
            machine,
            "loses its keeper's folder",
            Effect { keeper_lost: true, disks: 1, ..Effect::default() },
            lose,
        )
        .await;
    }

    /// Another keeper starts, and after a while this one leaves for good.
    pub(super) async fn retire_keeper(&self, machine: Machine) {
        let retire = async {
            self.add_keeper().await;
            sleep(self.fault.lasts).await;
            self.remove(machine);
            self.of.stage.cluster.shut_down(machine).await;
            Ok(())
        };
        self.take(machine, "is retired for another", Effect::default(), retire).await;
    }

    /// A member joins, and after a while one is removed. The invite must go on naming one that stays.
    pub(super) async fn change_members(&self) -> Option<()> {
        let (cluster, world) = (&self.of.stage.cluster, &self.of.stage.plan.world);
        let new = Machine::Member(cluster.enlist_member());
        self.of.keepers.borrow_mut().extend(Some(new).filter(|_| world.keeper));
        self.note("a member joins".into(), Effect::default(), self.add(new)).await;
        sleep(self.fault.lasts).await;
        let old = self.one(|it| is_member(it) && *it != Machine::Member(0))?;
        let remove = async {
            let ask = async || {
                let (operator, id) = (cluster.operator().await?, cluster.ids_of(old).remove(0));
                let is_seated = operator.members().await.map(|members| members.iter().any(|member| member.id == id));
                let removed = if is_seated == Ok(false) { Ok(()) } else { operator.remove_member(&id).await };
                operator.node().leave().await;
                removed
            };
            eventually(REVIVAL, async || ask().await.map_err(|error| error.to_string()))
                .await
                .map_err(anyhow::Error::msg)?;
            self.remove(old);
            cluster.shut_down(old).await;
            Ok(())
        };
        self.take(old, "is removed", Effect::default(), remove).await;
        Some(())
    }
}
