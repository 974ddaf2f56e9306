//! The sizes past which a request is refused.

/// Bytes in a name's TLV encoding.
pub const NAME_BYTES: usize = 1024;
/// Components in a name.
pub const NAME_COMPONENTS: usize = 32;
/// Bytes in a value.
pub const VALUE_BYTES: u64 = 4 << 30;
/// Bytes in a value that travels inside its record. A larger one becomes segments.
pub const INLINE_BYTES: usize = 16 << 10;
/// Bytes of a value in each of its segments.
pub const SEGMENT_BYTES: usize = 256 << 10;
/// Hashes in a manifest, and in each index segment of a value that has more segments than this.
pub const FAN_OUT: u64 = 128;
/// Bytes of metadata on an object.
pub const METADATA_BYTES: usize = 256;
/// Writes in a transaction.
pub const TRANSACTION_WRITES: usize = 64;
/// Bytes of unsegmented values in a transaction.
pub const TRANSACTION_BYTES: usize = 256 << 10;
/// Objects on a page of a list.
pub const PAGE: usize = 1000;
/// Objects on a page of a list that states no limit.
pub const DEFAULT_PAGE: usize = 100;
/// Bytes in a player's name.
pub const PLAYER_BYTES: usize = 64;
/// Bytes a second in the smallest upload budget.
pub const LEAST_UPLOAD_BUDGET: u64 = 10_000;
/// Forgers that one member names to its super-peer.
pub const ACCUSATIONS: usize = 4;

/// Refuses a transaction that is empty or past a limit.
pub fn check_transaction(writes: usize, inline_bytes: usize) -> crate::Result<()> {
    let past = |limit: usize, what: &str| {
        Err(crate::Error::TooLarge(format!("the transaction is past the limit of {limit} {what}")))
    };
    match writes {
        0 => Err(crate::Error::BadRequest("a transaction needs at least one write".into())),
        _ if writes > TRANSACTION_WRITES => past(TRANSACTION_WRITES, "writes"),
        _ if inline_bytes > TRANSACTION_BYTES => past(TRANSACTION_BYTES, "bytes of values that are not segmented"),
        _ => Ok(()),
    }
}

/// Copies in each tier.
pub const REPLICAS: u32 = 16;

/// The earlier versions that a rule may keep.
pub const HISTORY: u32 = 100;
/// The longest that an offer may stand.
pub const OFFER_TERM: std::time::Duration = std::time::Duration::from_secs(7 * 24 * 3600);
