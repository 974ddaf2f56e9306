//! A data folder: whose it is, and that only one node has it open.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use amphora_proto::{Error, Keypair, NodeId, Result};
use serde::{Deserialize, Serialize};

use crate::files::{self, io_error};
use crate::keys;

/// The version of everything in a folder: the label, the key, the stores and the directory's database.
const FORMAT: u32 = 1;
const LABEL: &str = "amphora.toml";
const KEY: &str = "node.key";
pub(crate) const DATABASE: &str = "directory.sqlite";
pub(crate) const SQLITE: &str = "objects.sqlite";
pub(crate) const ROCKSDB: &str = "objects.rocksdb";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Node,
    Directory,
}

/// What a folder says of itself.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Label {
    format: u32,
    kind: Kind,
    world: String,
    /// The player that the node last ran as.
    pub(crate) player: Option<String>,
    /// Where it listened, so that others find it there again.
    pub(crate) listen: Option<String>,
    /// For a node, the directory's members, in case those in the invite are gone. For a member, what it advertises.
    #[serde(default)]
    pub(crate) directory: Vec<String>,
    /// Whether this member joined a world rather than created it.
    #[serde(default)]
    pub(crate) joined: bool,
    /// Whether this member has once come up, so that its database must be there.
    #[serde(default)]
    pub(crate) started: bool,
}

#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

pub(crate) struct Folder {
    path: PathBuf,
    kind: Kind,
    /// None until a world has taken the folder.
    pub(crate) label: Option<Label>,
    pub(crate) key: Keypair,
    /// None until the folder exists.
    lock: Option<File>,
}

/// What a node must keep locked while it runs.
#[derive(Default)]
pub(crate) struct Claims {
    pub(crate) folder: Option<Folder>,
    pub(crate) _key_lock: Option<File>,
}

impl Folder {
    /// Reads a folder if it exists. Nothing is created until [`Folder::create`].
    pub(crate) fn open(path: &Path, kind: Kind) -> Result<Self> {
        if path.exists() && !path.is_dir() {
            return Err(Error::Local(format!("{} is a file, and a data folder is needed", path.display())));
        }
        let label = files::read_text(&path.join(LABEL))?.map(|text| Self::parse(path, &text)).transpose()?;
        if label.as_ref().is_some_and(|label| label.kind != kind) {
            let whose = if kind == Kind::Node { "a directory's, and a peer" } else { "a peer's, and a directory" };
            return Err(Error::Local(format!("the data folder {} is {whose} needs one of its own", path.display())));
        }
        // The label is written before these, so without it their format and world are unknown.
        if label.is_none() && [DATABASE, SQLITE, ROCKSDB].iter().any(|file| path.join(file).exists()) {
            return Err(Error::Local(format!(
                "the data folder {} has data but no {LABEL}; restore that file",
                path.display()
            )));
        }
        // Starting afresh would forget bans, saves and votes, or who the member is, under the same world key.
        let started = label.as_ref().is_some_and(|label| label.started);
        if let Some(file) = [DATABASE, KEY].into_iter().find(|file| started && !path.join(file).exists()) {
            return Err(Error::Local(format!(
                "{} is missing; restore it, or import a backup or join again in a new folder",
                path.join(file).display()
            )));
        }
        let lock = path.join(KEY).exists().then(|| Self::lock(path)).transpose()?;
        Ok(Self {
            path: path.into(),
            kind,
            label,
            lock,
            key: keys::read_key(&path.join(KEY))?.unwrap_or_else(Keypair::generate),
        })
    }

    fn parse(path: &Path, text: &str) -> Result<Label> {
        let damaged = |error: toml::de::Error| {
            Error::Local(format!("{} is damaged: {}", path.join(LABEL).display(), error.message()))
        };
        match toml::from_str::<Versioned>(text).map_err(damaged)?.format {
            found if found > FORMAT => {
                Err(Error::newer(format_args!("the data folder {}", path.display()), found, FORMAT))
            }
            _ => toml::from_str(text).map_err(damaged),
        }
    }

    fn lock(path: &Path) -> Result<File> {
        files::lock(&path.join("lock"))?
            .ok_or_else(|| Error::Local(format!("the data folder {} is in use by another node", path.display())))
    }

    pub(crate) fn check_world(&self, world: NodeId) -> Result<()> {
        match &self.label {
            Some(label) if label.world != hex::encode(world.0) => Err(Error::Local(format!(
                "the data folder {} belongs to another world; use another folder",
                self.path.display()
            ))),
            _ => Ok(()),
        }
    }

    /// Makes the folder and saves the key, if that has yet to be done.
    pub(crate) fn create(&mut self) -> Result<()> {
        if self.lock.is_none() {
            fs::create_dir_all(&self.path).map_err(io_error("create", &self.path))?;
            self.lock = Some(Self::lock(&self.path)?);
            keys::write_key(&self.file(KEY), &self.key)?;
        }
        Ok(())
    }

    /// Gives the folder to a world, or changes its label.
    pub(crate) fn relabel(&mut self, world: NodeId, change: impl FnOnce(&mut Label)) -> Result<()> {
        let fresh = || Label {
            format: FORMAT,
            kind: self.kind,
            world: hex::encode(world.0),
            player: None,
            listen: None,
            directory: Vec::new(),
            joined: false,
            started: false,
        };
        let mut label = self.label.clone().unwrap_or_else(fresh);
        change(&mut label);
        if self.label.as_ref() != Some(&label) {
            let text = toml::to_string(&label).map_err(|error| Error::Local(error.to_string()))?;
            files::write_private(&self.file(LABEL), |file| file.write_all(text.as_bytes()))?;
            self.label = Some(label);
        }
        Ok(())
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}
