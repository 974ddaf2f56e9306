//! Nodes' keys in files.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use amphora_proto::{Error, Keypair, NodeId, Refusals, Result};

use crate::files::{io_error, lock, read_text, write_private};

const KEY_LABEL: &str = "amphora key ";
const KEY_FORMAT: u32 = 1;

pub(crate) fn read_key(path: &Path) -> Result<Option<Keypair>> {
    let parse = |text: &str| hex::decode(text.trim()).ok()?.try_into().ok().map(Keypair::from_secret);
    let damaged = || Error::Local(format!("the key in {} is damaged or cut short; restore the file", path.display()));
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
