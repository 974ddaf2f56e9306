//! When a member backs its world up: every hour, after an erasure, and at a stop.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Error, Keypair, Result, WorldTime};
use tokio::sync::watch;
use tokio::time::sleep;

use super::erasures;
use super::export::{Plain, draft};
use super::series::{Series, digest};
use crate::files::{self, io_error};
use crate::{Node, Role};

const HOUR: Duration = Duration::from_secs(3600);
/// Timers stand still in a sleep, so the clock is looked at this often.
const LOOK: Duration = Duration::from_secs(1);
const PARTING: Duration = Duration::from_secs(8);
const RETRY: Duration = Duration::from_secs(20);
/// The pause after a world's first backup. It doubles up to an hour, so a new world is soon in one.
const SOONEST: Duration = Duration::from_secs(60);

pub(crate) struct Schedule {
    series: Series,
    key: Keypair,
    /// Whether the operator has named the folder. Only then does a member with no keeper fetch the plain objects from others.
    is_named: bool,
    writing: tokio::sync::Mutex<()>,
}

fn seconds(time: WorldTime) -> u64 {
    time.since(WorldTime(0)).as_secs()
}

impl Schedule {
    /// Makes a folder that the operator has named, and sees that it can be written.
    pub(crate) fn check(folder: &std::path::Path) -> Result<()> {
        files::create_folder(folder)?;
        tempfile::tempfile_in(folder).map(drop).map_err(io_error("write backups in", folder))
    }

    pub(crate) fn new(folder: PathBuf, is_named: bool, key: Keypair) -> Self {
        Self { series: Series { folder, world: key.id() }, key, is_named, writing: Default::default() }
    }

    /// Writes a backup, and keeps it if it reads back whole and differs from the last. Returns the erasure that it is after.
    async fn add(&self, node: &Node) -> Result<u64> {
        let _writing = self.writing.lock().await;
        let session = &node.peer().session;
        session.refresh().await?;
        let (world, series, is_named) = (session.world(), self.series.clone(), self.is_named);
        let (erasure, held) = (world.erasures.last, node.stats().stored_bytes);
        let prepare = move || {
            // A named folder that has gone may be on a disk that is not mounted.
            (!is_named).then(|| files::create_folder(&series.folder)).transpose()?;
            erasures::extend(&erasures::path(&series.folder, series.world), world.erasures.iter())?;
            let newest = series.list()?.pop_last();
            series.make_room(newest.map_or(held, |(_, bytes)| bytes + bytes / 8))?;
            let last = newest.map(|(time, _)| series.path(time)).transpose()?;
            Ok::<_, Error>((
                newest.map(|(time, _)| time),
                last.and_then(|last| Some((digest(&last).ok()?, last))).unzip(),
            ))
        };
        let (newest, (before, last)) = session.tasks().blocking(prepare).await??;
        // Its name must show it to be from after the erasure, and names go by the second.
        let erased = seconds(WorldTime(erasure));
        sleep((WorldTime(0) + Duration::from_secs(erased + 1)).since(session.now())).await;
        let place = self.series.path(seconds(session.now()).max(erased + 1).max(newest.unwrap_or(0)))?;
        let fetches = (node.status().role == Role::Keeper || self.is_named) && node.check_holders("").is_ok();
        let plain = if fetches { Plain::FromHolders } else { Plain::AsIn(last.as_deref()) };
        let ((draft, _), series) = (draft(node, &self.key, &place, plain).await?, self.series.clone());
        let publish = move || {
            if Some(digest(draft.path())?) != before || newest <= Some(erased) {
                draft.publish().map_err(io_error("write", &place))?;
                tracing::info!("wrote the backup {}", place.display());
            }
            series.prune(erased).map(|()| erasure)
        };
        session.tasks().blocking(publish).await?
    }

    /// Writes the last hour's at a stop, unless that takes too long.
    pub(crate) async fn close(&self, node: &Node) {
        if !node.status().directory_up {
            return;
        }
        let late = |_| Err(Error::Unavailable(format!("it takes over {PARTING:?}")));
        if let Err(error) = tokio::time::timeout(PARTING, self.add(node)).await.unwrap_or_else(late) {
            tracing::warn!("no backup was written at the stop: {error}");
        }
    }

    /// Runs for ever, through a member's own node. The first is due an hour after the newest that is there.
    pub(crate) async fn keep(self: Arc<Self>, mut node: watch::Receiver<Option<Result<Node>>>) {
        let Ok(Some(Ok(node))) = node.wait_for(Option::is_some).await.map(|node| node.clone()) else { return };
        let (session, backups) = (&node.peer().session, self.series.list().unwrap_or_default());
        let [oldest, newest] = [backups.first_key_value(), backups.last_key_value()]
            .map(|backup| WorldTime(0) + Duration::from_secs(backup.map_or(0, |(time, _)| *time)));
        let (clock, mut pause) = (session.endpoint.clock(), if backups.is_empty() { SOONEST } else { HOUR });
        let (mut due, mut wall_due) = (clock.now().min(newest) + HOUR, clock.wall() + HOUR);
        let mut erasure =
            Some(session.world().erasures.last).filter(|last| seconds(WorldTime(*last)) < seconds(oldest));
        loop {
            sleep(LOOK).await;
            if clock.now() < due && clock.wall() < wall_due && erasure == Some(session.world().erasures.last) {
                continue;
            }
            let (began, wall, last) = (clock.now(), clock.wall(), session.world().erasures.last);
            let added = self.add(&node).await.inspect_err(|error| tracing::error!("no backup was written: {error}"));
            *node.backup_fault().lock() = added.as_ref().err().map(ToString::to_string);
            (due, wall_due) = (if added.is_ok() { began + pause } else { clock.now() + RETRY }, wall + HOUR);
            (erasure, pause) = (Some(added.unwrap_or(last)), HOUR.min(2 * pause));
        }
    }
}
