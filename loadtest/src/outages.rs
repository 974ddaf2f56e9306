//! Faults that take machines out for a while.

use std::time::Duration;

use amphora::testing::{Cluster, FolderCopy, Harm, Health, Machine};
use anyhow::Result;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::recorder::Recorder;

#[derive(Clone, Copy)]
pub(crate) enum Outage<'a> {
    Crash,
    Sleep,
    /// A crash that damages a file. The number picks the file and the harm.
    Damage(u32),
    FailingDisk,
    Restore(&'a Restores),
}

/// A copy of the whole directory's folders.
pub(crate) struct Restores {
    copies: Vec<FolderCopy>,
    /// From when it was taken to when it was last put back.
    undone: Mutex<(Instant, Instant)>,
}

impl Restores {
    /// Stops the directory for the copy, and starts it again.
    pub(crate) async fn prepare(cluster: &Cluster, members: usize) -> Result<Self> {
        let members = || (0..members).map(Machine::Member);
        join_all(members().map(|member| cluster.crash(member))).await;
        let copies = members().map(|member| FolderCopy::take(&cluster.folder_of(member))).collect::<Result<_, _>>()?;
        let restores = Self { copies, undone: Mutex::new((Instant::now(), Instant::now())) };
        try_join_all(members().map(|member| cluster.boot(member))).await?;
        Ok(restores)
    }

    pub(crate) fn put_back(&self) -> Result<()> {
        Ok(self.copies.iter().try_for_each(FolderCopy::put_back)?)
    }

    pub(crate) fn undone(&self) -> (Instant, Instant) {
        *self.undone.lock()
    }
}

impl Outage<'_> {
    /// Returns the machines once they are up again or have failed to be. A start may fail while the directory is out of
    /// reach; the healing at the end tries again.
    pub(crate) async fn run(
        self,
        cluster: &Cluster,
        recorder: &Recorder,
        machines: Vec<Machine>,
        time: Duration,
    ) -> Vec<Machine> {
        let machine = machines[0];
        let done = match self {
            Self::Sleep => {
                recorder.fault(format!("{machine:?} sleeps for {time:.1?}"));
                cluster.asleep(machine, sleep(time)).await;
                Ok(())
            }
            Self::FailingDisk => {
                recorder.fault(format!("the disk of {machine:?} fails for {time:.1?}"));
                cluster.disk(machine).set(Health::Failing);
                sleep(time).await;
                cluster.disk(machine).set(Health::Sound);
                Ok(())
            }
            Self::Crash => {
                recorder.fault(format!("{machine:?} crashes for {time:.1?}"));
                cluster.crash(machine).await;
                sleep(time).await;
                Ok(())
            }
            Self::Damage(draw) => damage(cluster, recorder, machine, draw as usize).await,
            Self::Restore(restores) => {
                recorder.fault("the directory goes back to a copy of its folders");
                join_all(machines.iter().map(|member| cluster.crash(*member))).await;
                restores.undone.lock().1 = Instant::now();
                restores.put_back()
            }
        };
        done.unwrap_or_else(|error| recorder.broke(format!("a fault could not be made: {error}")));
        join_all(machines.iter().map(|machine| cluster.boot(*machine))).await;
        machines
    }
}

/// If the start refuses the folder, its owner puts the file back. If it does not, nothing may have been lost.
async fn damage(cluster: &Cluster, recorder: &Recorder, machine: Machine, draw: usize) -> Result<()> {
    cluster.crash(machine).await;
    let folder = cluster.folder_of(machine);
    let (sound, harm) = (FolderCopy::take(&folder)?, Harm::ALL[draw % Harm::ALL.len()]);
    let Some(file) = (draw / Harm::ALL.len()).checked_rem(sound.files().len()).map(|at| sound.files()[at]) else {
        recorder.fault(format!("{machine:?} crashes, and has no folder to damage"));
        return Ok(());
    };
    recorder.fault(format!("{machine:?} crashes, and its {} is {harm:?}", file.display()));
    harm.befall(&folder.join(file))?;
    if cluster.boot(machine).await.is_err() {
        sound.put_back()?;
    }
    Ok(())
}
