//! Noticing two processes that run under one key.

use std::num::NonZeroUsize;

use amphora_proto::NodeId;
use lru::LruCache;

const NODES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// The last two incarnations of each node, and whether the earlier has been heard after the later. A restart never does that.
pub(crate) struct Twins(LruCache<NodeId, ([u64; 2], bool)>);

impl Default for Twins {
    fn default() -> Self {
        Self(LruCache::sparse(NODES))
    }
}

impl Twins {
    /// Notes a call, and returns whether its node is running twice.
    pub(crate) fn hear(&mut self, node: NodeId, incarnation: u64) -> bool {
        let ([earlier, later], twinned) = self.0.get_or_insert_mut(node, || ([incarnation; 2], false));
        if incarnation != *later && incarnation != *earlier {
            (*earlier, *later, *twinned) = (*later, incarnation, false);
        } else if incarnation != *later && !std::mem::replace(twinned, true) {
            tracing::warn!("node {node} is running twice, as from a copy of its data folder");
        }
        *twinned
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn restarts_are_no_twins() {
        let (mut twins, node) = (super::Twins::default(), amphora_proto::NodeId([1; 32]));
        let heard = [1, 1, 2, 3, 3, 2, 3, 4].map(|incarnation| twins.hear(node, incarnation));
        assert_eq!(heard, [false, false, false, false, false, true, true, false]);
    }
}
