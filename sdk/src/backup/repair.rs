//! Mending a damaged member's folder from a backup, and keeping all of it that is sound.

use std::fs;
use std::path::{Path, PathBuf};

use amphora_peer::store::SqliteFile;
use amphora_proto::{Error, Result};

use super::import::Imported;
use super::staging::Staging;
use crate::Directory;
use crate::files;
use crate::folder::{DAMAGED, DATABASE, Folder, KEEPER, KEY, LABEL, Soundness, TOKEN};

impl Directory {
    /// Mends the damaged folder of a directory's only member. Of its database and its keeper's store, it keeps one that is
    /// sound, and takes the other from the backup as [`Directory::import`] does. What it replaces moves to `damaged` in the folder.
    pub async fn repair(
        backup: impl AsRef<Path>,
        data: impl AsRef<Path>,
        operator_token: Option<&str>,
    ) -> Result<Imported> {
        let data = data.as_ref();
        let refuse = |why: &str| Err(Error::BadRequest(format!("{} {why}", data.display())));
        if ![LABEL, KEY, TOKEN, DATABASE, KEEPER].iter().any(|file| data.join(file).exists()) {
            return refuse("has no world to repair; import into it without --repair");
        }
        let (_lock, sound) = (Folder::lock(data)?, Soundness::of(data)?);
        let staging = Staging::open(data)?;
        let backup = staging.read(backup.as_ref(), operator_token)?;
        let rows = sound.has_database.then(|| amphora_directory::rows_in(&data.join(DATABASE))).transpose()?;
        let parts = damaged_parts(&sound, data);
        if sound.worlds.iter().any(|world| *world != backup.key.id()) {
            return refuse("belongs to another world than the backup");
        } else if parts.is_empty() {
            return refuse("is not damaged; to go back to the backup all the same, import it into a new folder");
        } else if !(sound.has_database && sound.has_key)
            && amphora_directory::members_in(rows.as_ref().unwrap_or(&backup.rows)) > 1
        {
            return refuse(
                "is one of several members; remove it and join again from an empty folder or, if most of them are lost, import into a new folder",
            );
        }
        let erasures = backup.erasures.as_ref().map(Vec::len);
        staging.build(backup, rows).await?;
        let aside = data.join(DAMAGED);
        let _ = fs::remove_dir_all(&aside);
        files::create_folder(&aside)?;
        let names = || parts.iter().map(|part| part.file_name().unwrap_or_default());
        staging.deliver(&aside, parts.iter().cloned())?;
        staging.deliver(data, names().map(|name| staging.file("").join(name)))?;
        Ok(Imported { erasures, directory: !sound.has_database, keeper: !sound.has_keeper })
    }
}

/// Raft knows a member by its key, so the key and the database are replaced together.
fn damaged_parts(sound: &Soundness, data: &Path) -> Vec<PathBuf> {
    let member = SqliteFile(&data.join(DATABASE)).parts().into_iter().chain([data.join(KEY)]);
    let others = [(KEEPER, sound.has_keeper), (TOKEN, sound.has_token), (LABEL, sound.label.is_some())];
    let others = others.into_iter().filter(|(_, is_sound)| !is_sound).map(|(name, _)| data.join(name));
    member.filter(|_| !(sound.has_database && sound.has_key)).chain(others).collect()
}
