//! What a game holds by the id of the call that gave it: locks, open values and uploads.

use std::collections::HashMap;
use std::sync::Arc;

use amphora::polled::{Id, Polled, Reply};
use amphora::{Download, Lock};
use tokio::io::DuplexStream;
use tokio::sync::Mutex;

use crate::boundary::{Failure, Result};
use crate::types::{AMPHORA_RATE_LIMITED, AMPHORA_STALE_HANDLE};

/// Locks and open values that a node keeps for its game.
const MOST: usize = 4096;

/// Calls on one lock take turns, since each renewal changes its version. None once it is released.
pub(crate) type SharedLock = Arc<Mutex<Option<Lock>>>;

/// The game's end of an upload, and the bytes that it has yet to push.
pub(crate) struct Source {
    pub(crate) pipe: DuplexStream,
    pub(crate) left: u64,
}

#[derive(Default)]
pub(crate) struct Held {
    pub(crate) locks: HashMap<Id, SharedLock>,
    pub(crate) values: HashMap<Id, Download>,
    pub(crate) uploads: HashMap<Id, Source>,
}

pub(crate) fn unknown(what: &str, id: u64) -> Failure {
    Failure(
        AMPHORA_STALE_HANDLE,
        format!("this node has no {what} with id {id}; it may have ended, or its result has yet to be polled"),
    )
}

impl Held {
    pub(crate) fn check_room(&self) -> Result<()> {
        let full =
            || Failure(AMPHORA_RATE_LIMITED, format!("{MOST} locks and values are open; give them to amphora_close"));
        (self.locks.len() + self.values.len() < MOST).then_some(()).ok_or_else(full)
    }

    pub(crate) fn lock(&self, id: u64) -> Result<SharedLock> {
        self.locks.get(&Id(id)).cloned().ok_or_else(|| unknown("lock", id))
    }

    /// Keeps what a call has given.
    pub(crate) fn take_from(&mut self, polled: &mut Polled) {
        let Polled::Done { id, result, .. } = polled else { return };
        self.uploads.remove(id);
        if let Ok(Reply::Download(Some(value))) = result {
            self.values.insert(*id, value.clone());
        } else if let Ok(reply @ Reply::Lock(_)) = result
            && let Reply::Lock(lock) = std::mem::replace(reply, Reply::Done)
        {
            self.locks.insert(*id, Arc::new(Mutex::new(Some(lock))));
        }
    }

    pub(crate) fn close(&mut self, id: Id) {
        self.locks.remove(&id);
        self.values.remove(&id);
        self.uploads.remove(&id);
    }
}
