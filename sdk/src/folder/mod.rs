//! A data folder: whose it is, that only one node has it open, and that nothing in it has been lost.

mod check;
mod label;
mod names;
pub(crate) mod remedy;
mod writable;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use std::sync::Arc;
use std::time::SystemTime;

use amphora_net::Session;
use amphora_peer::store::{Damage, SqliteFile};
use amphora_proto::{Error, Keypair, NodeId, Result, WorldTime};
#[cfg(feature = "local-world")]
pub(crate) use check::Soundness;
pub use check::{FolderReport, check_folder};
pub(crate) use label::{Kind, Label};
pub(crate) use names::*;

use crate::files::{self, io_error};
use crate::keys;

pub(crate) struct Folder {
    path: PathBuf,
    kind: Kind,
    /// None until a world has taken the folder.
    pub(crate) label: Option<Label>,
    pub(crate) key: Keypair,
    has_key: bool,
    /// None until the folder has been used.
    lock: Option<File>,
}

/// What a node must keep locked while it runs.
#[derive(Default)]
pub(crate) struct Claims {
    pub(crate) folder: Option<Folder>,
    pub(crate) _key_lock: Option<File>,
}

impl Claims {
    /// As [`Folder::refusal`].
    pub(crate) fn refusal(&self, damage: Damage) -> Error {
        self.folder.as_ref().map_or_else(|| Error::Local(damage.to_string()), |folder| folder.refusal(&damage))
    }
}

/// Removes what was set aside in a folder whenever a player is erased after that, since it may have that player's data.
pub(crate) async fn clear_damaged(session: Arc<Session>, folder: PathBuf) {
    let (mut worlds, mut handled) = (session.watch_world(), 0);
    while let Ok(last) = worlds.wait_for(|world| world.erasures.last != handled).await.map(|world| world.erasures.last)
    {
        let (aside, age) = (folder.join(DAMAGED), session.now().since(WorldTime(last)));
        let is_older = |set_aside: SystemTime| set_aside.elapsed().is_ok_and(|elapsed| elapsed >= age);
        if fs::metadata(&aside).and_then(|aside| aside.modified()).is_ok_and(is_older) {
            let _ = session.tasks().blocking(move || fs::remove_dir_all(aside)).await;
        }
        handled = last;
    }
}

impl Folder {
    /// The refusal to run on it, with the way out.
    pub(crate) fn refusal(&self, damage: impl std::fmt::Display) -> Error {
        remedy::refusal(&self.path, self.kind, damage)
    }
    /// Reads a folder if it exists, and refuses one that cannot be written. Nothing is created until [`Folder::create`].
    pub(crate) fn open(path: &Path, kind: Kind) -> Result<Self> {
        if path.exists() && !path.is_dir() {
            return Err(Error::Local(format!("{} is a file, and a data folder is needed", path.display())));
        }
        if kind == Kind::Directory && path.join(IMPORT).join(LOCK).exists() {
            return Err(Error::Local(format!(
                "an import into {} is running, or did not finish; run it again",
                path.display()
            )));
        }
        let mut folder = Self::read(path, kind)?;
        if folder.has_key || folder.label.is_some() {
            writable::check(path)?;
            if !path.join(LOCK).exists() {
                tracing::info!("{} is missing, and is made again", path.join(LOCK).display());
            }
            folder.lock = Some(Self::lock(path)?);
            writable::probe(path)?;
        }
        Ok(folder)
    }

    fn read(path: &Path, kind: Kind) -> Result<Self> {
        let damaged = |what: String| remedy::refusal(path, kind, Damage::new(&path.join(LABEL), what));
        let label = Label::read(path, damaged)?;
        if label.as_ref().is_some_and(|label| label.kind != kind) {
            let whose = if kind == Kind::Node { "a directory's, and a peer" } else { "a peer's, and a directory" };
            return Err(Error::Local(format!("the data folder {} is {whose} needs one of its own", path.display())));
        }
        // The label is written before these, so without it their format and world are unknown.
        let has_data = [DATABASE, SQLITE, ROCKSDB].iter().any(|file| path.join(file).exists());
        if label.is_none() && (has_data || path.join(KEEPER).join(LABEL).exists()) {
            return Err(damaged(format!("is missing: the folder has data but no {LABEL}")));
        }
        let key = keys::read_key(&path.join(KEY)).map_err(|error| match kind {
            Kind::Directory => remedy::refusal(path, kind, error),
            Kind::Node => Error::Local(format!("{error}. Without it, a keeper or a player with a ticket can delete it, and any other node needs a new folder")),
        })?;
        Ok(Self {
            path: path.into(),
            kind,
            label,
            lock: None,
            has_key: key.is_some(),
            key: key.unwrap_or_else(Keypair::generate),
        })
    }

    pub(crate) fn lock(path: &Path) -> Result<File> {
        files::lock(&path.join(LOCK))?
            .ok_or_else(|| Error::Local(format!("the data folder {} is in use by another node", path.display())))
    }

    pub(crate) fn check_world(&self, world: NodeId) -> Result<()> {
        match &self.label {
            Some(label) if label.world() != Some(world) => Err(Error::Local(format!(
                "the data folder {} belongs to another world; use another folder",
                self.path.display()
            ))),
            _ => Ok(()),
        }
    }

    /// Whether a member has run here.
    pub(crate) fn is_used(&self) -> bool {
        self.kind == Kind::Directory && self.label.as_ref().is_some_and(|label| label.started)
    }

    /// The key's file, if the folder has had one and lost it.
    pub(crate) fn lost_key(&self) -> Option<Damage> {
        (self.label.is_some() && !self.has_key).then(|| Damage::new(&self.file(KEY), "is missing"))
    }

    /// A member's operator token.
    #[cfg(feature = "local-world")]
    pub(crate) fn token(&self) -> Result<amphora_proto::OperatorToken> {
        let path = self.file(TOKEN);
        let lost = |what: &dyn std::fmt::Display| {
            Error::Local(format!(
                "{} {what}, and the world cannot open without it; restore it from any copy or any other member. {}",
                path.display(),
                remedy::from_backup(&self.path, self.kind).unwrap_or("Or use `amphora import`".into())
            ))
        };
        let text = files::read_text(&path).map_err(|error| lost(&format_args!("cannot be read ({error})")))?;
        let text = text.ok_or_else(|| lost(&"is missing"))?;
        text.parse().map_err(|error| lost(&format_args!("is damaged ({error})")))
    }

    /// The file or folder in which a node has its copies, if it has had any.
    pub(crate) fn store(&self) -> Option<&'static str> {
        let recorded = self.label.as_ref().and_then(|label| label.copies.as_deref());
        let all = || [SQLITE, ROCKSDB].into_iter();
        all().find(|file| self.file(file).exists()).or_else(|| all().find(|file| recorded == Some(file)))
    }

    /// Finds, in a moment, what would make a start lose data in silence. Starting afresh, a member would forget bans,
    /// saves and votes under the same world key.
    pub(crate) fn examine(&self) -> Result<(), Damage> {
        if self.is_used() {
            return self.lost_key().map_or_else(|| SqliteFile(&self.file(DATABASE)).examine(), Err);
        }
        match self.store() {
            Some(SQLITE) => SqliteFile(&self.file(SQLITE)).examine(),
            #[cfg(feature = "rocksdb")]
            Some(ROCKSDB) => amphora_peer::store::RocksStore::read_only(&self.file(ROCKSDB)).map(drop),
            _ => Ok(()),
        }
    }

    /// Moves a node's damaged store out of the way, in place of any that was before.
    pub(crate) fn set_store_aside(&self) -> Result<()> {
        let aside = self.file(DAMAGED);
        let _ = fs::remove_dir_all(&aside);
        fs::create_dir(&aside).map_err(io_error("create", &aside))?;
        for path in
            SqliteFile(&self.file(SQLITE)).parts().into_iter().chain([self.file(ROCKSDB)]).filter(|path| path.exists())
        {
            files::rename(&path, aside.join(path.file_name().unwrap_or_default())).map_err(io_error("move", &path))?;
        }
        Ok(())
    }

    /// Makes the folder and saves the key, if that has yet to be done.
    pub(crate) fn create(&mut self) -> Result<()> {
        if self.lock.is_none() {
            files::create_folder(&self.path)?;
            self.lock = Some(Self::lock(&self.path)?);
            writable::probe(&self.path)?;
        }
        if !self.has_key {
            keys::write_key(&self.file(KEY), &self.key)?;
            self.has_key = true;
        }
        Ok(())
    }

    /// Gives the folder to a world, or changes its label. It is then of this release's format, so a migration comes after this.
    pub(crate) fn relabel(&mut self, world: NodeId, change: impl FnOnce(&mut Label)) -> Result<()> {
        let mut label = self.label.clone().unwrap_or_else(|| Label::new(self.kind, world));
        label.format = self.kind.format();
        change(&mut label);
        if self.label.as_ref() != Some(&label) {
            label.write(&self.path)?;
            self.label = Some(label);
        }
        Ok(())
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}
