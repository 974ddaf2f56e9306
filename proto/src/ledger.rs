use bytes::Bytes;
use prost::Message;

use crate::{Contact, Error, GroupId, NodeId, Refusals, Result, wire};

/// The number of buckets into which a group divides names.
pub const BUCKETS: usize = 64;

/// A group's members and the holders of each bucket. It does not grow with the objects.
#[derive(Clone, Debug, PartialEq)]
pub struct Ledger {
    /// The group.
    pub group: GroupId,
    /// The epoch of the super-peer that wrote it.
    pub epoch: u64,
    /// Rises with each change.
    pub revision: u64,
    /// In order of succession.
    pub members: Vec<Contact>,
    /// The holders of each of the [`BUCKETS`].
    pub buckets: Vec<Vec<NodeId>>,
    /// The members that hold nothing, in either tier.
    pub metered: Vec<NodeId>,
}

impl Ledger {
    /// The ledger as the reply to a beat carries it.
    pub fn encode(&self) -> Bytes {
        wire::Ledger::from(self).encode_to_vec().into()
    }

    /// Reads one from such a reply.
    pub fn decode(encoded: Bytes) -> Result<Self> {
        wire::Ledger::decode(encoded).map_err(|_| Error::malformed("a ledger"))?.try_into()
    }

    /// The member with this id.
    pub fn member(&self, id: NodeId) -> Option<&Contact> {
        self.members.iter().find(|member| member.id == id)
    }

    /// The holders of a bucket.
    pub fn holders(&self, bucket: u16) -> &[NodeId] {
        self.buckets.get(usize::from(bucket)).map_or(&[], Vec::as_slice)
    }

    /// How many members may hold anything.
    pub fn able(&self) -> usize {
        self.members.len().saturating_sub(self.metered.len())
    }

    /// Whether this is a later ledger of the same group.
    pub fn supersedes(&self, other: &Ledger) -> bool {
        (self.epoch, self.revision) > (other.epoch, other.revision)
    }
}

impl TryFrom<wire::Ledger> for Ledger {
    type Error = Error;

    fn try_from(ledger: wire::Ledger) -> Result<Self> {
        let members = ledger.members.iter().take(256).map(Contact::try_from).collect::<Result<Vec<_>>>()?;
        let holders = |indexes: &Bytes| {
            let mut holders =
                indexes.iter().map(|at| Some(members.get(usize::from(*at))?.id)).collect::<Option<Vec<_>>>()?;
            holders.sort_unstable();
            holders.dedup();
            Some(holders)
        };
        let buckets = ledger.buckets.iter().map(holders).collect::<Option<Vec<_>>>();
        let buckets =
            buckets.filter(|buckets| buckets.len() == BUCKETS).ok_or_else(|| Error::malformed("a ledger's buckets"))?;
        let metered = holders(&ledger.metered).ok_or_else(|| Error::malformed("a ledger's metered members"))?;
        Ok(Self { group: ledger.group, epoch: ledger.epoch, revision: ledger.revision, members, buckets, metered })
    }
}

impl From<&Ledger> for wire::Ledger {
    fn from(ledger: &Ledger) -> Self {
        let index = |id: &NodeId| ledger.members.iter().position(|member| member.id == *id).map(|at| at as u8);
        Self {
            group: ledger.group,
            epoch: ledger.epoch,
            revision: ledger.revision,
            members: ledger.members.iter().map(Into::into).collect(),
            buckets: ledger.buckets.iter().map(|holders| holders.iter().filter_map(index).collect()).collect(),
            metered: ledger.metered.iter().filter_map(index).collect(),
        }
    }
}
