//! Forgetting markers that would otherwise stay for long, or for ever.

use amphora_proto::{Name, NameKey, Result, Space, WorldTime};
use bytes::Bytes;

use super::entries::{COLLECTED, Shelf};
use super::entry::buried;
use super::keys;

/// A walk along the calendar of markers: of the overlay's names, or of the copies that derive from them.
pub(crate) struct Gravedigger {
    derived: bool,
    /// Past the markers that had to stay, so that no round looks at more than a page.
    after: Option<Vec<u8>>,
}

impl Gravedigger {
    pub(crate) fn new(derived: bool) -> Self {
        Self { derived, after: None }
    }

    /// Forgets a page of the markers up to `latest` that are within their slot's `horizon`. Returns whether to go on at once.
    pub(crate) fn dig(&mut self, shelf: &Shelf, latest: WorldTime, horizon: impl Fn(u16) -> WorldTime) -> Result<bool> {
        let first = vec![keys::GRAVE, self.derived.into()];
        let (end, mut due) = ([&first[..], &latest.0.to_be_bytes()].concat(), Vec::new());
        shelf.rows.scan(&self.after.take().unwrap_or(first), &end, |key, _| {
            due.push(key.to_vec());
            due.len() < COLLECTED
        })?;
        self.after = due.last().filter(|_| due.len() >= COLLECTED).cloned();
        if due.is_empty() {
            return Ok(false);
        }
        shelf.change(false, |batch| {
            let mut stayed = 0;
            for key in due {
                let (time, name) =
                    (WorldTime(keys::number(&key, 2)), Bytes::copy_from_slice(key.get(18..).unwrap_or_default()));
                let Some((space, name)) = Space::from_number(keys::number(&key, 10)).zip(Name::from_key(name).ok())
                else {
                    batch.remove_row(key);
                    continue;
                };
                match batch.get(space, &name)?.filter(|entry| buried(&entry.stub()) == Some(time)) {
                    Some(marker) if time <= horizon(marker.slot) => batch.set(space, &name, None)?,
                    Some(_) => stayed += 1,
                    None => batch.remove_row(key),
                }
            }
            Ok(self.after.is_some() && stayed < COLLECTED / 2)
        })?
    }
}
