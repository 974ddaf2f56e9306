//! Secrets in files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use amphora_proto::{Error, Keypair, NodeId, Result};

pub(crate) fn io_error(doing: &str, path: &Path) -> impl FnOnce(io::Error) -> Error + use<> {
    let what = format!("cannot {doing} {}", path.display());
    move |error| Error::Local(format!("{what}: {error}"))
}

/// Replaces a file whole or not at all, readable by its owner alone.
pub(crate) fn write_private(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".new");
    let replace = || {
        let mut file = create_private(draft.as_ref())?;
        write(&mut file)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        // Makes the rename last. Windows cannot open a folder, and does not need to.
        path.parent().and_then(|folder| File::open(folder).ok()).map_or(Ok(()), |folder| folder.sync_all())
    };
    replace().inspect_err(|_| _ = fs::remove_file(&draft)).map_err(io_error("write", path))
}

pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true).truncate(true).open(path)
}

/// A file's text, or none if there is no such file.
pub(crate) fn read_text(path: &Path) -> Result<Option<String>> {
    match fs::read(path) {
        Ok(bytes) => amphora_proto::text::decode(&bytes)
            .map(Some)
            .map_err(|why| Error::Local(format!("{}, {why}", path.display()))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(io_error("read", path)(error)),
    }
}

const KEY_LABEL: &str = "amphora key ";
const KEY_FORMAT: u32 = 1;

pub(crate) fn read_key(path: &Path) -> Result<Option<Keypair>> {
    let parse = |text: &str| hex::decode(text.trim()).ok()?.try_into().ok().map(Keypair::from_secret);
    let damaged = || {
        Error::Local(format!(
            "the key in {} is damaged; restore the file, or delete it to start as a new node",
            path.display()
        ))
    };
    let Some(text) = read_text(path)? else { return Ok(None) };
    let (label, key) = text.split_once('\n').unwrap_or_default();
    match label.trim().strip_prefix(KEY_LABEL).and_then(|format| format.parse().ok()) {
        Some(KEY_FORMAT) => parse(key).map(Some).ok_or_else(damaged),
        Some(found) if found > KEY_FORMAT => Err(Error::newer(path.display(), found, KEY_FORMAT)),
        _ => Err(damaged()),
    }
}

pub(crate) fn write_key(path: &Path, key: &Keypair) -> Result<()> {
    write_private(path, |file| writeln!(file, "{KEY_LABEL}{KEY_FORMAT}\n{}", hex::encode(key.secret())))
}

/// Holds a lock file until dropped. None if another node has it.
pub(crate) fn lock(path: &Path) -> Result<Option<File>> {
    let file = File::options().write(true).create(true).truncate(false).open(path).map_err(io_error("open", path))?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(io_error("lock", path)(error)),
    }
}

/// The key of a named player who has no data folder, and the lock that keeps two nodes from sharing it.
pub(crate) fn player_key(home: Option<PathBuf>, world: NodeId, player: &str) -> Result<(Keypair, File)> {
    let homeless = || {
        Error::Local(
            "this user has no data folder in which to keep the player's key; give the node a folder or a key".into(),
        )
    };
    let folder = home
        .or_else(|| Some(dirs::data_local_dir()?.join("amphora")))
        .ok_or_else(homeless)?
        .join(hex::encode(&world.0[..16]));
    fs::create_dir_all(&folder).map_err(io_error("create", &folder))?;
    // In hexadecimal, since a name may have slashes, and some file systems ignore case.
    let path = folder.join(hex::encode(player)).with_extension("key");
    let running = || {
        Error::Local(format!("player {player:?} is already running on this machine; a second device needs a ticket"))
    };
    let lock = lock(&path.with_extension("lock"))?.ok_or_else(running)?;
    if let Some(key) = read_key(&path)? {
        return Ok((key, lock));
    }
    let key = Keypair::generate();
    write_key(&path, &key).map(|()| (key, lock))
}
