//! A folder of automatic backups: which there are, and which stay.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use amphora_proto::wire::backup_item::Item;
use amphora_proto::{Error, NodeId, Result};
use time::format_description::BorrowedFormatItem;
use time::macros::format_description;
use time::{PrimitiveDateTime, UtcDateTime};

use super::format::Reader;
use crate::files::io_error;
use crate::folder::remedy::backup_prefix;

const DAY: u64 = 24 * 3600;
/// When not all fit, these last ones, and the last of each of so many days, go last.
const HOURLY: usize = 24;
const DAILY: usize = 30;
/// The backups take at most one part in this many of their disk.
const SHARE: u64 = 10;
/// Room that a new backup leaves on its disk, where the world may be too.
const SPARE: u64 = 16 << 20;
/// With no colon, which Windows refuses.
const STAMP: &[BorrowedFormatItem<'_>] = format_description!("[year]-[month]-[day]T[hour][minute][second]Z");

/// The bytes of each backup, by its time in seconds.
type Listing = BTreeMap<u64, u64>;

/// A world's backups in a folder. Their names have its id and world time, which never goes back, and other files are left alone. Its calls block.
#[derive(Clone)]
pub(super) struct Series {
    pub(super) folder: PathBuf,
    pub(super) world: NodeId,
}

/// What a backup has that players or the operator can change, whatever its order. It fails if the file is torn.
pub(super) fn digest(path: &Path) -> Result<u128> {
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

/// The times of the backups to remove so that the rest fit `budget`. The newest always stays. Days that have none do not
/// count, or a world that rests for a month would lose them all.
fn surplus(backups: &Listing, budget: u64) -> Vec<u64> {
    let last_of_day: BTreeMap<_, _> = backups.keys().map(|time| (time / DAY, time)).collect();
    let spared: BTreeSet<_> =
        backups.keys().rev().take(HOURLY).chain(last_of_day.into_values().rev().take(DAILY)).collect();
    let mut order: Vec<_> = backups.iter().rev().skip(1).collect();
    order.sort_by_key(|(time, _)| (spared.contains(time), **time));
    let mut total: u64 = backups.values().sum();
    let is_over = |(_, bytes): &(&u64, &u64)| {
        let before = total;
        total -= **bytes;
        before > budget
    };
    order.into_iter().take_while(is_over).map(|(time, _)| *time).collect()
}

impl Series {
    pub(super) fn path(&self, seconds: u64) -> Result<PathBuf> {
        let stamp = UtcDateTime::from_unix_timestamp(seconds as i64).ok().and_then(|time| time.format(STAMP).ok());
        let stamp = stamp.ok_or_else(|| Error::Local("world time is past the calendar".into()))?;
        Ok(self.folder.join(format!("{}{stamp}.backup", backup_prefix(self.world))))
    }

    /// It removes the drafts that a crash has left.
    pub(super) fn list(&self) -> Result<Listing> {
        let (prefix, mut backups) = (backup_prefix(self.world), Listing::new());
        for entry in fs::read_dir(&self.folder).map_err(io_error("read", &self.folder))?.flatten() {
            let name = entry.file_name();
            let Some((stamp, kind)) = name.to_str().and_then(|name| name.strip_prefix(&prefix)?.split_once('.')) else {
                continue;
            };
            let bytes = entry.metadata().map_or(0, |file| file.len());
            match (PrimitiveDateTime::parse(stamp, STAMP), kind) {
                (Ok(time), "backup") => {
                    backups.extend(u64::try_from(time.as_utc().unix_timestamp()).map(|time| (time, bytes)))
                }
                (Ok(_), "backup.part") => _ = fs::remove_file(entry.path()),
                _ => {}
            }
        }
        Ok(backups)
    }

    fn remove(&self, times: impl IntoIterator<Item = u64>) -> Result<()> {
        times.into_iter().try_for_each(|time| {
            fs::remove_file(self.path(time)?).map_err(io_error("remove a backup in", &self.folder))
        })
    }

    /// Sees that one of about `bytes` fits, if need be in place of older ones. A backup must never be what fills the world's disk.
    pub(super) fn make_room(&self, bytes: u64) -> Result<()> {
        let (backups, free) =
            (self.list()?, fs4::available_space(&self.folder).map_err(io_error("measure", &self.folder))?);
        let (lacking, total) = ((bytes + SPARE).saturating_sub(free), backups.values().sum::<u64>());
        if lacking > total - backups.last_key_value().map_or(0, |(_, newest)| *newest) {
            let folder = self.folder.display();
            return Err(Error::Local(format!(
                "the disk of {folder} has {free} bytes free, and a backup needs about {}",
                bytes + SPARE
            )));
        }
        self.remove(surplus(&backups, total - lacking))
    }

    /// Removes those that are past their share of the disk, and those up to the second of an erasure.
    pub(super) fn prune(&self, erased: u64) -> Result<()> {
        let mut backups = self.list()?;
        self.remove(backups.extract_if(..=erased, |_, _| true).map(|(time, _)| time))?;
        self.remove(surplus(
            &backups,
            fs4::total_space(&self.folder).map_err(io_error("measure", &self.folder))? / SHARE,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_stay_that_fit_and_then_the_last_day_s_and_one_for_each_day_and_always_the_newest() {
        let backups: Listing = (0..24 * 40).map(|hour| (hour * 3600, 10)).collect();
        let kept = |budget| {
            let gone = surplus(&backups, budget);
            backups.keys().filter(|time| !gone.contains(time)).map(|time| time / 3600).collect::<Vec<_>>()
        };
        assert_eq!(kept(9600).len(), 960);
        assert_eq!(kept(530), (10..39).map(|day| day * 24 + 23).chain(936..960).collect::<Vec<_>>());
        assert_eq!([kept(25), kept(0)], [vec![958, 959], vec![959]]);
    }
}
