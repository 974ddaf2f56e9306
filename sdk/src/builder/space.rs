//! Dividing a node's `space` between the files of its folder.

/// What each part may take, in bytes.
pub(super) struct Shares {
    /// Of copies, as the shelf counts them.
    pub(super) copies: Option<u64>,
    pub(super) cache: u64,
    /// The write-ahead log of each SQLite file.
    pub(super) log: u64,
    /// Of the player's own objects and queued writes.
    pub(super) journal: u64,
}

impl Shares {
    pub(super) fn of(space: Option<u64>, cache: Option<u64>, has_folder: bool, has_journal: bool) -> Self {
        let usual_cache = if has_folder { 256 << 20 } else { 16 << 20 };
        let Some(space) = space.filter(|_| has_folder) else {
            return Self { copies: space, cache: cache.unwrap_or(usual_cache), log: u64::MAX, journal: u64::MAX };
        };
        let cache = cache.map_or(usual_cache.min(space / 8), |cache| cache.min(space / 2));
        let (log, journal) = ((space / 16).min(4 << 20), if has_journal { (space / 4).min(768 << 20) } else { 0 });
        // The log has all of a commit, even one that is past its size.
        let commit = (space / 6).min(1 << 20);
        // Shedding leaves pages partly empty, so indexes and gaps can take half of a store's file.
        let copies = (space - cache - log - journal - commit) / 2;
        Self { copies: Some(copies), cache, log, journal }
    }
}
