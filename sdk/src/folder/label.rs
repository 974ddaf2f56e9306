//! What a data folder says of itself.

use std::io::Write;
use std::path::{Path, PathBuf};

use amphora_proto::{Error, NodeId, Refusals, Result};
use serde::{Deserialize, Serialize};

use super::names::LABEL;
use crate::files;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Node,
    Directory,
}

impl Kind {
    /// The version of everything in such a folder: the label, the key, and the store or the directory's database.
    pub(super) fn format(self) -> u32 {
        match self {
            Self::Node => 2,
            Self::Directory => 3,
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub(super) format: u32,
    pub(super) kind: Kind,
    world: String,
    /// The player that the node last ran as.
    pub(crate) player: Option<String>,
    /// Where it listened, so that others find it there again.
    pub(crate) listen: Option<String>,
    /// For a node, the directory's members, in case those in the invite are gone. For a member, what it advertises.
    #[serde(default)]
    pub(crate) directory: Vec<String>,
    /// Where it has kept copies, so that they must be there: a node's store, or a member's keeper's folder.
    pub(crate) copies: Option<String>,
    /// Where a member writes its backups, if that is not in its folder.
    pub(crate) backups: Option<PathBuf>,
    /// Whether this member has once come up, so that its database must be there.
    #[serde(default = "unless_denied")]
    pub(crate) started: bool,
    /// Whether this member joined a world rather than created it. It is last and required, so a label that is cut short does not parse.
    pub(crate) joined: bool,
}

fn unless_denied() -> bool {
    true
}

#[derive(Deserialize)]
struct Versioned {
    format: u32,
    /// A later release may have other kinds, and a label that is cut short has none.
    kind: Option<toml::Value>,
}

impl Label {
    pub(super) fn new(kind: Kind, world: NodeId) -> Self {
        let world = hex::encode(world.0);
        Self {
            format: kind.format(),
            kind,
            world,
            player: None,
            listen: None,
            directory: Vec::new(),
            copies: None,
            backups: None,
            started: false,
            joined: false,
        }
    }

    /// `damaged` makes the error for a file that is, from what is wrong with it.
    pub(super) fn read(folder: &Path, damaged: impl Fn(String) -> Error) -> Result<Option<Self>> {
        let Some(text) = files::read_text(&folder.join(LABEL))? else { return Ok(None) };
        let damaged = |error: toml::de::Error| match text.trim() {
            "" => damaged("is empty".into()),
            _ => damaged(format!("is damaged or cut short ({})", error.message())),
        };
        let Versioned { format, kind } = toml::from_str(&text).map_err(damaged)?;
        match kind.and_then(|kind| kind.try_into().ok()).unwrap_or(Kind::Directory).format() {
            known if format > known => {
                Err(Error::newer(format_args!("the data folder {}", folder.display()), format, known))
            }
            _ => toml::from_str(&text).map(Some).map_err(damaged),
        }
    }

    pub(super) fn write(&self, folder: &Path) -> Result<()> {
        let text = toml::to_string(self).map_err(|error| Error::Local(error.to_string()))?;
        files::write_private(&folder.join(LABEL), |file| file.write_all(text.as_bytes()))
    }

    pub(super) fn world(&self) -> Option<NodeId> {
        NodeId::from_slice(&hex::decode(&self.world).ok()?).ok()
    }
}
