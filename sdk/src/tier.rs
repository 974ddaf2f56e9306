use amphora_proto::wire;

/// One of the two tiers, for calls that leave out the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tier {
    /// The holders in the node's own group.
    Group,
    /// The holders closest to the name.
    Overlay,
}

impl Tier {
    pub(crate) fn alone(self) -> wire::Tiers {
        match self {
            Self::Group => wire::Tiers::Group,
            Self::Overlay => wire::Tiers::Overlay,
        }
    }
}

pub(crate) fn tier_label(tiers: wire::Tiers) -> &'static str {
    match tiers {
        wire::Tiers::Both => "both",
        wire::Tiers::Group => "group",
        wire::Tiers::Overlay => "overlay",
    }
}
