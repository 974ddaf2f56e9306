//! Ways to misbehave, for tests of the nodes that do not.

use amphora_proto::{NodeId, Record, wire};
use bytes::Bytes;
use derive_new::new;
use parking_lot::Mutex;
use prost::Message;

/// How a node lies when it serves others as a holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lie {
    /// It alters the content of every record.
    Forge,
    /// It passes off, as a newer version, the same false value as every other colluder.
    Collude,
    /// It says that it has nothing.
    Withhold,
    /// It acknowledges new versions, and goes on serving the first one that it had.
    Replay,
}

/// A record as a node with this vice sends it.
pub(crate) fn as_told(lie: Option<Lie>, record: &Record) -> wire::Record {
    let mut told = record.to_wire();
    match (lie, record.content()) {
        (Some(Lie::Forge), Some(content)) => told.content = Some(alter(content)),
        (Some(Lie::Collude), Some(_)) => {
            let (mut header, agreed) = (record.header().clone(), Bytes::from_static(b"what the liars agreed on"));
            header.version.get_or_insert_default().time += 1;
            (header.hash, header.size) =
                (Bytes::copy_from_slice(blake3::hash(&agreed).as_bytes()), agreed.len() as u64);
            (told.header, told.content) = (header.encode_to_vec().into(), Some(agreed));
        }
        _ => {}
    }
    told
}

pub(crate) fn alter(content: &[u8]) -> Bytes {
    [&[!content.first().unwrap_or(&0)], content.get(1..).unwrap_or_default()].concat().into()
}

/// A node's vice, if a test has given it one.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Liar {
    own: NodeId,
    #[new(default)]
    lie: Mutex<Option<Lie>>,
}

impl Liar {
    /// Makes this node a liar, or honest again.
    pub fn set(&self, lie: Option<Lie>) {
        *self.lie.lock() = lie;
    }

    pub(crate) fn replays(&self) -> bool {
        *self.lie.lock() == Some(Lie::Replay)
    }

    /// No node lies to itself.
    pub(crate) fn lie_to(&self, node: NodeId) -> Option<Lie> {
        self.lie.lock().filter(|_| node != self.own)
    }

    /// A record as this node sends it to `node`.
    pub(crate) fn tell(&self, node: NodeId, record: &Record) -> wire::Record {
        as_told(self.lie_to(node), record)
    }
}
