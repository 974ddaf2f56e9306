//! The keys of the replicated state, and the interface through which decisions reach it.

use amphora_proto::{Error, WorldTime};
use prost::Message;

/// A fault of the disk, as opposed to a refusal. It stops the member.
pub(crate) type Fault = Box<dyn std::error::Error + Send + Sync>;

pub(crate) fn disk(fault: Fault) -> Error {
    Error::Local(format!("the directory's database failed: {fault}"))
}

/// The first byte of a key. Times in keys are big-endian, so keys sort by them.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Table {
    /// The `World`.
    World = b'w',
    /// The `MapHead`, and after it the id of a group → `Group`.
    Map = b'q',
    /// The latest time of any command or version.
    Time = b't',
    /// The time of the last tick, and what the leader's wall clock said then.
    Wall = b'f',
    /// Player name → the key that took it, and a byte for its `Tenure` unless that is unsettled.
    Players = b'p',
    /// Key → the player whose name it took.
    Keys = b'k',
    /// Name → `Guarded`.
    Guarded = b'g',
    /// Time of expiry, name.
    Expiries = b'e',
    /// Time of a version that may not have reached its holders → name.
    Unspread = b'u',
    /// Player, transaction id → `Outcome`.
    Receipts = b'r',
    /// Time, key of a receipt → the bytes that it counts for.
    ReceiptAges = b'a',
    /// Player → bytes of receipts.
    ReceiptUsage = b'c',
    /// Player → bytes stored.
    Usage = b'b',
    /// The time of the latest guarded version.
    Latest = b'v',
    /// Name of an upload → `Upload`.
    Uploads = b'l',
    /// Time at which an upload lapses, its name.
    Lapses = b'd',
    /// Name of a segment → its content.
    Segments = b's',
    /// Name of a segment → its hash.
    Hashes = b'h',
    /// Player → `Sanctions`.
    Sanctions = b'n',
    /// Id of an invite → the players that it has admitted.
    Invites = b'i',
    /// Name, 0xff, time of an earlier version → `Past`.
    History = b'y',
    /// The same key → its content.
    PastContents = b'z',
    /// Its writer, NUL, its time, its name.
    PastAges = b'j',
    /// Player → bytes of earlier versions.
    PastUsage = b'm',
    /// Maker, NUL, id of an offer → whether it was accepted or withdrawn.
    Offers = b'o',
    /// Time at which such an offer expires, its key → the player who is charged for the row.
    OfferEnds = b'x',
}

impl Table {
    pub(crate) fn key(self, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = vec![self as u8];
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }
}

pub(crate) type Row = (Vec<u8>, Vec<u8>);

/// Ordered keys and values.
pub(crate) trait Tables {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault>;
    fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Fault>;
    fn remove(&self, key: &[u8]) -> Result<(), Fault>;
    /// The first `limit` rows from `start` up to but not including `end`.
    fn range(&self, start: &[u8], end: &[u8], limit: u32) -> Result<Vec<Row>, Fault>;

    fn message<M: Message + Default>(&self, key: &[u8]) -> Result<Option<M>, Fault> {
        Ok(self.get(key)?.map(|value| M::decode(&value[..])).transpose()?)
    }

    fn number(&self, key: &[u8]) -> Result<u64, Fault> {
        Ok(self.get(key)?.as_deref().map_or(0, leading_number))
    }

    /// The first `limit` rows of a table whose keys go on from a name's with further components.
    fn under(&self, table: Table, name: &[u8], limit: u32) -> Result<Vec<Row>, Fault> {
        self.range(&table.key(&[name]), &table.key(&[name, &[0xff]]), limit)
    }

    /// Visits a table's rows, by their keys without the table's byte, while `visit` returns true.
    fn each(&self, table: Table, visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Fault>) -> Result<(), Fault> {
        self.each_between(table.key(&[]), &[table as u8 + 1], 1024, visit)
    }

    /// The same for the rows under a name, from the key `first` on. Their values may be large.
    fn each_under(
        &self,
        table: Table,
        name: &[u8],
        first: &[u8],
        visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Fault>,
    ) -> Result<(), Fault> {
        self.each_between(table.key(&[name.max(first)]), &table.key(&[name, &[0xff]]), 64, visit)
    }

    /// Has `rows` in memory at once. `visit` may remove the row that it is given.
    fn each_between(
        &self,
        mut start: Vec<u8>,
        end: &[u8],
        rows: u32,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Fault>,
    ) -> Result<(), Fault> {
        loop {
            let page = self.range(&start, end, rows)?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            start = [last, &[0][..]].concat();
            for (key, value) in &page {
                if !visit(&key[1..], value)? {
                    return Ok(());
                }
            }
        }
    }

    /// Adds to a player's bytes in a table of usage, or takes from them.
    fn charge(&self, table: Table, player: &[u8], bytes: u64, adding: bool) -> Result<(), Fault> {
        let key = table.key(&[player]);
        match self.number(&key)?.saturating_add_signed(if adding { bytes as i64 } else { -(bytes as i64) }) {
            0 => self.remove(&key),
            used => self.put(&key, &used.to_be_bytes()),
        }
    }

    /// The first `limit` rows of a table keyed by time, up to and including `time`.
    fn due(&self, table: Table, time: u64, limit: u32) -> Result<Vec<Row>, Fault> {
        self.range(&table.key(&[]), &table.key(&[&time.saturating_add(1).to_be_bytes()]), limit)
    }
}

pub(crate) fn over_quota(player: &str, limit: u64) -> Error {
    Error::StoreFull(format!("player {player:?} is past the world's stored_bytes of {limit}"))
}

/// The state's time and what the wall clock said then, from the rows of `Time` and `Wall`.
pub(crate) fn times(time: &[u8], tick: &[u8]) -> [WorldTime; 2] {
    let (time, (ticked, wall)) = (leading_number(time), tick.split_at(tick.len() / 2));
    [time, leading_number(wall) + time.saturating_sub(leading_number(ticked))].map(WorldTime)
}

pub(crate) fn leading_number(bytes: &[u8]) -> u64 {
    bytes.first_chunk().copied().map_or(0, u64::from_be_bytes)
}
