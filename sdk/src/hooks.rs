//! What the command, the gateway's NDN face and its routes for Nomad's tests need of the SDK. It is outside the promise of a stable API.

use std::collections::BTreeMap;

pub use amphora_peer::Lie;
use amphora_proto::{Name, Result, Version, VersionParts};
use bytes::Bytes;
use tokio::time::Instant;

pub use crate::files::Draft;
use crate::{Get, Info, IntoName, Node};

/// Makes a node lie to others as a holder, or honest again. For testing those others.
pub fn set_lie(node: &Node, lie: Option<Lie>) {
    node.peer().serving.liar.set(lie);
}

/// Keeps the player in its group wherever it moves, or lets it migrate again.
pub fn set_migration(node: &Node, enabled: bool) {
    node.peer().placement.whereabouts.set_migration(enabled);
}

/// What each member of this node's group holds under a prefix, by the member's id: up to 10,000 objects of each.
pub async fn group_holdings(node: &Node, prefix: impl IntoName) -> Result<BTreeMap<String, Vec<Info>>> {
    let (prefix, deadline) = (prefix.into_name()?, Instant::now() + node.timeout());
    let holdings = node.call(false, Some(deadline), node.peer().calls.census.group_holdings(prefix)).await?;
    Ok(holdings
        .into_iter()
        .map(|(member, records)| (member.to_string(), records.into_iter().map(Info).collect()))
        .collect())
}

/// The node's public Ed25519 key.
pub fn public_key(node: &Node) -> [u8; 32] {
    node.peer().session.id().0
}

/// Signs the part of an NDN packet that a signature covers. It begins with a name, as nothing else that the key signs does.
pub fn sign_packet(node: &Node, covered: &[u8]) -> Bytes {
    node.peer().session.endpoint.sign_packet(covered.get(1..).unwrap_or_default())
}

/// Whether the rules let only one player read a name.
pub fn is_private(node: &Node, name: &Name) -> bool {
    node.peer().session.world().rules().policy(name).reader.is_some()
}

/// A read of which the node keeps no copy for offline play.
pub fn in_passing(mut read: Get) -> Get {
    read.keeps = false;
    read
}

/// The microseconds of world time at which a version was made.
pub fn time_of(version: Version) -> u64 {
    version.time().0
}

/// A text file's contents, in UTF-8 or UTF-16.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    amphora_proto::text::decode(bytes)
}
