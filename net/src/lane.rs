//! What a stream is for. That decides whether it yields to the game, and where its bytes are counted.

/// Each lane is a stream of its own, so nothing in one queues behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    /// The game's own calls, and heartbeats. It never waits for the others.
    Play,
    /// What a watch fetches to fill its view.
    Snapshot,
    /// Keeping copies in step, which can wait longest.
    Repair,
    /// Segments, and whatever else takes seconds to send.
    Bulk,
}

impl Lane {
    pub(crate) const ALL: [Self; 4] = [Self::Play, Self::Snapshot, Self::Repair, Self::Bulk];

    /// Whether it uses only what the game leaves of a link.
    pub fn yields(self) -> bool {
        self != Self::Play
    }

    pub(crate) fn protocol(self) -> &'static str {
        match self {
            Self::Play => "/amphora/play",
            Self::Snapshot => "/amphora/snapshot",
            Self::Repair => "/amphora/repair",
            Self::Bulk => "/amphora/bulk",
        }
    }
}

impl AsRef<str> for Lane {
    fn as_ref(&self) -> &str {
        self.protocol()
    }
}

/// What a node's bytes are spent on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Purpose {
    /// Calls and watches, the node's own and those that it serves, and heartbeats.
    Play,
    /// Values over 16 KiB, and the directory's large entries and snapshots.
    Large,
    /// What watches fetch to fill their views.
    Snapshot,
    /// Keeping copies in step.
    Repair,
    /// What a member of the directory carries for players who cannot reach each other.
    Relay,
    /// Meeting other nodes.
    Discovery,
}

impl Purpose {
    pub(crate) const ALL: [Self; 6] =
        [Self::Play, Self::Large, Self::Snapshot, Self::Repair, Self::Relay, Self::Discovery];

    /// The word for it in the HTTP API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Play => "play",
            Self::Large => "large",
            Self::Snapshot => "snapshot",
            Self::Repair => "repair",
            Self::Relay => "relay",
            Self::Discovery => "discovery",
        }
    }

    /// The same at a member, where the other end decides what the reply is. Whatever does not just confirm a lane counts as a circuit.
    pub(crate) fn confirmed_in(reply: &[u8]) -> Self {
        let confirms = |lane: &Lane| {
            reply.starts_with(&[&[lane.protocol().len() as u8 + 1], lane.protocol().as_bytes(), b"\n"].concat())
        };
        Lane::ALL
            .into_iter()
            .find(confirms)
            .and_then(|lane| Self::named_in(lane.protocol().as_bytes()))
            .unwrap_or(Self::Relay)
    }

    /// The purpose of a stream, if these first bytes of it name its protocol.
    pub(crate) fn named_in(opening: &[u8]) -> Option<Self> {
        let protocols = [
            (Lane::Play.protocol(), Self::Play),
            (Lane::Bulk.protocol(), Self::Large),
            (Lane::Snapshot.protocol(), Self::Snapshot),
            (Lane::Repair.protocol(), Self::Repair),
            ("/libp2p/circuit/relay/", Self::Relay),
        ];
        let named = |protocol: &str| opening.windows(protocol.len()).any(|text| text == protocol.as_bytes());
        protocols.into_iter().find(|(protocol, _)| named(protocol)).map(|(_, purpose)| purpose)
    }
}
