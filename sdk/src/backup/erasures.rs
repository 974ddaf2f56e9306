//! The list of a world's erasures that lies beside its backups, so that an import of an older one erases again.
//!
//! It is the line `amphora erasures 1`, and then a line for each: a hash of the player's name, and the time.

use std::io::Write;
use std::path::{Path, PathBuf};

use amphora_proto::{Error, NodeId, Refusals, Result, wire};

use crate::files;
use crate::folder::remedy::backup_prefix;

const MAGIC: &str = "amphora erasures ";
const FORMAT: u32 = 1;

pub(super) fn path(folder: &Path, world: NodeId) -> PathBuf {
    folder.join(backup_prefix(world) + "erasures.txt")
}

/// None if there is no list.
pub(super) fn read(path: &Path) -> Result<Option<Vec<wire::Erasure>>> {
    let Some(text) = files::read_text(path)? else { return Ok(None) };
    let damaged =
        || Error::Local(format!("the list of erasures {} is damaged; restore it, or delete it", path.display()));
    let mut lines = text.lines();
    match lines.next().and_then(|line| line.strip_prefix(MAGIC)?.parse().ok()).ok_or_else(damaged)? {
        FORMAT => {}
        found => return Err(Error::newer(path.display(), found, FORMAT)),
    }
    let erasure = |line: &str| {
        let (player, since) = line.split_once(' ').filter(|(player, since)| player.len() == 16 && since.len() == 16)?;
        Some(wire::Erasure {
            player: u64::from_str_radix(player, 16).ok()?,
            since: u64::from_str_radix(since, 16).ok()?,
        })
    };
    lines.map(erasure).collect::<Option<_>>().map(Some).ok_or_else(damaged)
}

/// Adds to the list. It loses none, though the world may have been put back to before one.
pub(super) fn extend(path: &Path, erasures: impl Iterator<Item = wire::Erasure>) -> Result<()> {
    let listed = read(path)?;
    let mut all: Vec<_> = listed.iter().flatten().copied().chain(erasures).collect();
    all.sort_unstable_by_key(|erasure| (erasure.since, erasure.player));
    all.dedup();
    if listed.as_ref() == Some(&all) {
        return Ok(());
    }
    let lines: String = all.iter().map(|erasure| format!("{:016x} {:016x}\n", erasure.player, erasure.since)).collect();
    files::write_private(path, |file| file.write_all(format!("{MAGIC}{FORMAT}\n{lines}").as_bytes()))
}
