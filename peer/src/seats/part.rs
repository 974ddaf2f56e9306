use amphora_proto::Position;

/// The part that a node plays.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    /// A member of a group and a holder in both tiers, starting at this position.
    Player(Position),
    /// An always-on holder in the overlay.
    Keeper,
    /// It reads and writes, and holds nothing.
    Observer,
}
