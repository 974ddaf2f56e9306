//! Making a directory's folder from a backup.

use std::fs;
use std::path::Path;

use amphora_peer::store::SqliteFile;
use amphora_proto::{Error, Result};

use super::staging::Staging;
use crate::Directory;
use crate::files::{self, io_error};
use crate::folder::{DATABASE, IMPORT, KEEPER, KEY, LABEL, TOKEN};

/// What the root of an empty volume may have.
const LITTER: [&str; 5] = ["lost+found", ".DS_Store", "System Volume Information", "$RECYCLE.BIN", IMPORT];

/// What an import did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// How many erasures are listed beside the backup. All of them hold. None if there is no list, so that a player who was
    /// erased after the backup is back.
    pub erasures: Option<usize>,
    /// Whether the directory's state, with the guarded objects, is the backup's. A repair keeps one that is sound.
    pub directory: bool,
    /// The same of the keeper's store, with the plain objects.
    pub keeper: bool,
}

impl Directory {
    /// Makes a new directory's data folder, with its keeper's copies, from a file that
    /// [`Operator::export`](crate::Operator::export) or a member wrote. It is the same world: players keep their names and can read their saves.
    /// What became of guarded objects between the export and the import is void, whoever still has a copy.
    ///
    /// With `operator_token`, a backup of any other world is refused. On an error, the folder is as it was.
    pub async fn import(
        backup: impl AsRef<Path>,
        data: impl AsRef<Path>,
        operator_token: Option<&str>,
    ) -> Result<Imported> {
        let (data, is_new) = (data.as_ref(), !data.as_ref().exists());
        files::create_folder(data)?;
        let mut entries = fs::read_dir(data).map_err(io_error("read", data))?.flatten();
        if entries.any(|entry| LITTER.iter().all(|litter| entry.file_name() != *litter)) {
            return Err(Error::Local(format!(
                "{} is not empty; import into a new folder or, to mend a damaged world in this one, give --repair",
                data.display()
            )));
        }
        import(backup.as_ref(), data, operator_token).await.inspect_err(|_| _ = is_new.then(|| fs::remove_dir(data)))
    }
}

async fn import(backup: &Path, data: &Path, operator_token: Option<&str>) -> Result<Imported> {
    let staging = Staging::open(data)?;
    let backup = staging.read(backup, operator_token)?;
    let imported = Imported { erasures: backup.erasures.as_ref().map(Vec::len), directory: true, keeper: true };
    staging.build(backup, None).await?;
    // The label is last, so that half a world is never taken for a whole one.
    let rest = [KEY, TOKEN, KEEPER, LABEL].map(|name| staging.file(name));
    staging.deliver(data, SqliteFile(&staging.file(DATABASE)).parts().into_iter().chain(rest)).map(|()| imported)
}
