//! The holders of one shard.

use amphora_proto::NodeId;

/// The holders of a shard, and how many of them make a majority.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Seats {
    /// Keepers come first.
    pub(crate) nodes: Vec<NodeId>,
    pub(crate) keepers: usize,
    pub(crate) need: usize,
}

impl Seats {
    /// `size` is the tier's last count. It may exceed the holders in reach, which is what keeps a
    /// node that is cut off from making a quorum of itself.
    pub(crate) fn new(nodes: Vec<NodeId>, keepers: usize, size: usize, replicas: usize) -> Self {
        Self { need: size.max(nodes.len()).min(replicas) / 2 + 1, nodes, keepers }
    }

    /// Those of a group whose members are all metered. The overlay then carries its objects alone.
    pub(crate) const VACANT: Self = Self { nodes: Vec::new(), keepers: 0, need: 0 };
}

/// Lets two nodes see in four bytes whether they know the same holders.
pub(crate) fn holders_digest(nodes: &[NodeId]) -> u32 {
    nodes.iter().fold(0, |digest, node| digest ^ node.short() as u32)
}
