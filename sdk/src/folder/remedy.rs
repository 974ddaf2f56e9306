//! What to tell the user of a damaged folder.

use std::fs;
use std::path::{Path, PathBuf};

use amphora_proto::{Error, NodeId};

use super::label::{Kind, Label};
use super::names::{BACKUPS, KEEPER, LABEL};

/// How the names of a world's automatic backups start. They go on with the time, so they sort by it.
pub(crate) fn backup_prefix(world: NodeId) -> String {
    format!("world-{}-", hex::encode(&world.0[..4]))
}

fn newest_backup(member: &Path) -> Option<PathBuf> {
    let label = Label::read(member, Error::Local).ok().flatten();
    let prefix = label.as_ref().and_then(Label::world).map(backup_prefix).unwrap_or_default();
    let folder = label.and_then(|label| label.backups).unwrap_or_else(|| member.join(BACKUPS));
    let names = fs::read_dir(&folder).ok()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    names.filter(|name| name.starts_with(&prefix) && name.ends_with(".backup")).max().map(|name| folder.join(name))
}

/// A path as a shell takes it.
fn word(path: &Path) -> String {
    let text = path.display().to_string();
    if text.chars().all(|c| c.is_alphanumeric() || "/\\:._-".contains(c)) { text } else { format!("\"{text}\"") }
}

/// The way back from the backups of the member whose folder, or whose keeper's, this is.
pub(crate) fn from_backup(folder: &Path, kind: Kind) -> Option<String> {
    let member = if kind == Kind::Directory { folder } else { folder.parent().filter(|_| folder.ends_with(KEEPER))? };
    let (backup, member) = (word(&newest_backup(member)?), word(member));
    Some(format!(
        "In a directory of one, `amphora import {backup} --data {member} --repair` takes what is damaged from the newest backup, and keeps whichever of the database and the keeper's store is sound"
    ))
}

/// The refusal to run on a damaged folder, with the way out.
pub(crate) fn refusal(folder: &Path, kind: Kind, damage: impl std::fmt::Display) -> Error {
    let way_back = from_backup(folder, kind);
    Error::Local(match kind {
        Kind::Directory => format!(
            "{damage}. {}. In one of several, remove this member and join again from an empty folder",
            way_back.unwrap_or(
                "In a directory of one, restore the whole folder from a copy, or from a backup with `amphora import`"
                    .into()
            )
        ),
        Kind::Node => format!(
            "{damage}. {}; or, to start with no copies and fetch what other nodes have, delete {LABEL} and objects.* from {}",
            way_back.unwrap_or("Restore the folder that this file is in from a copy".into()),
            word(folder)
        ),
    })
}
