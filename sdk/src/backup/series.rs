//! Hourly backups in a folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::wire::backup_item::Item;
use amphora_proto::{Error, Keypair, NodeId, Result, WorldTime};
use time::format_description::BorrowedFormatItem;
use time::macros::format_description;
use time::{PrimitiveDateTime, UtcDateTime};
use tokio::sync::watch;
use tokio::time::sleep;

use super::export::draft;
use super::format::Reader;
use crate::Node;
use crate::files::io_error;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: u64 = 24 * 3600;
const HOURLY: usize = 24;
const DAILY: usize = 30;
/// Timers stand still in a sleep, so the clock is looked at this often.
const LOOK: Duration = Duration::from_secs(1);
const PARTING: Duration = Duration::from_secs(8);
const RETRY: Duration = Duration::from_secs(60);
/// With no colon, which Windows refuses.
const STAMP: &[BorrowedFormatItem<'_>] = format_description!("[year]-[month]-[day]T[hour][minute][second]Z");

/// A folder of backups. Their names have the world's id and world time, which never goes back, and other files are left alone.
pub(crate) struct Series {
    folder: PathBuf,
    writing: tokio::sync::Mutex<()>,
}

/// What a backup has that players or the operator can change, whatever its order. It fails if the file is torn.
fn digest(path: &Path) -> Result<u128> {
    let (mut reader, mut sum) = (Reader::open(path)?, 0u128);
    let mut add = |bytes: &[u8]| {
        sum = sum.wrapping_add(blake3::hash(bytes).as_bytes().first_chunk().copied().map_or(0, u128::from_be_bytes));
    };
    while let Some(item) = reader.item()? {
        match item {
            Item::Rows(page) => {
                page.rows.iter().filter_map(amphora_directory::lasting_part).for_each(|part| add(&part))
            }
            Item::Entry(entry) => add(&entry.record.unwrap_or_default().header),
            Item::WorldKey(_) => {}
        }
    }
    Ok(sum)
}

/// Of the times of backups, in seconds and in order, those to remove. Days that have none do not count, or a world that rests for a month would lose them all.
fn surplus(times: &[u64]) -> Vec<u64> {
    let last_of_day: BTreeMap<_, _> = times.iter().map(|time| (time / DAY, time)).collect();
    let kept: BTreeSet<_> =
        times.iter().rev().take(HOURLY).chain(last_of_day.into_values().rev().take(DAILY)).collect();
    times.iter().filter(|time| !kept.contains(time)).copied().collect()
}

fn prefix(world: NodeId) -> String {
    format!("world-{}-", hex::encode(&world.0[..4]))
}

impl Series {
    /// Makes the folder, and sees that it can be written.
    pub(crate) fn open(folder: PathBuf) -> Result<Self> {
        fs::create_dir_all(&folder).map_err(io_error("create the backups' folder", &folder))?;
        tempfile::tempfile_in(&folder).map_err(io_error("write backups in", &folder))?;
        Ok(Self { folder, writing: Default::default() })
    }

    fn path(&self, world: NodeId, seconds: u64) -> Result<PathBuf> {
        let stamp = UtcDateTime::from_unix_timestamp(seconds as i64).ok().and_then(|time| time.format(STAMP).ok());
        let stamp = stamp.ok_or_else(|| Error::Local("world time is past the calendar".into()))?;
        Ok(self.folder.join(format!("{}{stamp}.backup", prefix(world))))
    }

    /// The times of a world's backups, in order. It removes the drafts that a crash has left.
    fn times(&self, world: NodeId) -> Result<Vec<u64>> {
        let mut times = Vec::new();
        for entry in fs::read_dir(&self.folder).map_err(io_error("read", &self.folder))?.flatten() {
            let name = entry.file_name();
            let Some((stamp, kind)) = name.to_str().and_then(|name| name.strip_prefix(&prefix(world))?.split_once('.'))
            else {
                continue;
            };
            match (PrimitiveDateTime::parse(stamp, STAMP), kind) {
                (Ok(time), "backup") => times.extend(u64::try_from(time.as_utc().unix_timestamp())),
                (Ok(_), "backup.part") => _ = fs::remove_file(entry.path()),
                _ => {}
            }
        }
        times.sort_unstable();
        Ok(times)
    }

    /// Writes a backup, and keeps it if it reads back whole and differs from the last.
    async fn add(&self, node: &Node, key: &Keypair) -> Result<()> {
        let _writing = self.writing.lock().await;
        let (world, session) = (key.id(), &node.peer().session);
        let (mut times, now) = (self.times(world)?, session.now().since(WorldTime(0)).as_secs());
        let (last, place) = (times.last().map(|last| self.path(world, *last)).transpose()?, self.path(world, now)?);
        let tasks = session.endpoint.tasks();
        let sound = move || last.and_then(|last| Some((digest(&last).ok()?, last))).unzip();
        let (before, last) = tasks.blocking(sound).await?;
        let draft = draft(node, key, &place, last.as_deref()).await?;
        let compare =
            move || if Some(digest(&draft.file)?) == before { Ok(false) } else { draft.publish().map(|()| true) };
        if tasks.blocking(compare).await?? {
            tracing::info!("wrote the backup {}", place.display());
            times = self.times(world)?;
            for path in surplus(&times).into_iter().filter(|time| *time != now).map(|time| self.path(world, time)) {
                let path = path?;
                fs::remove_file(&path).map_err(io_error("remove", &path))?;
            }
        }
        Ok(())
    }

    /// Writes the last hour's at a stop, unless that takes too long.
    pub(crate) async fn close(&self, node: &Node, key: &Keypair) {
        let late = |_| Err(Error::Unavailable(format!("it takes over {PARTING:?}")));
        if let Err(error) = tokio::time::timeout(PARTING, self.add(node, key)).await.unwrap_or_else(late) {
            tracing::warn!("no backup was written at the stop: {error}");
        }
    }

    /// Runs for ever, through a member's own node. The first is due an hour after the newest that is there.
    pub(crate) async fn keep(self: Arc<Self>, mut node: watch::Receiver<Option<Result<Node>>>, key: Keypair) {
        let Ok(Some(Ok(node))) = node.wait_for(Option::is_some).await.map(|node| node.clone()) else { return };
        let clock = node.peer().session.endpoint.clock();
        let newest = self.times(key.id()).ok().and_then(|times| times.last().copied()).unwrap_or(0);
        let mut due = clock.now().min(WorldTime(0) + Duration::from_secs(newest)) + HOUR;
        let mut wall_due = clock.wall() + HOUR;
        loop {
            sleep(LOOK).await;
            if clock.now() < due && clock.wall() < wall_due {
                continue;
            }
            let (began, wall) = (clock.now(), clock.wall());
            let added = self.add(&node, &key).await;
            let pause =
                added.inspect_err(|error| tracing::warn!("no backup was written: {error}")).map_or(RETRY, |()| HOUR);
            (due, wall_due) = (began + pause, wall + HOUR);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_24_stay_and_one_for_each_of_the_last_30_days_of_play() {
        let mut kept = Vec::new();
        for hour in (0..24 * 40).chain(24 * 400..24 * 400 + 3) {
            kept.push(3600 * hour);
            let removed = surplus(&kept);
            kept.retain(|time| !removed.contains(time));
        }
        let hours = (11..39).map(|day| 24 * day + 23).chain(24 * 39 + 3..24 * 40).chain(24 * 400..24 * 400 + 3);
        assert_eq!(kept, hours.map(|hour| 3600 * hour).collect::<Vec<_>>());
    }
}
