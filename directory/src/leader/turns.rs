//! Segments enter the log one at a time, so that a transaction never has more than one ahead of it on a slow link.

use amphora_proto::{Certificate, Error, NodeId, Result, Role};
use parking_lot::Mutex;

/// Segments that may wait: in all, of one player, and of a keeper, which brings those of many.
const WAITING: usize = 256;
const OF_A_PLAYER: usize = 4;
const OF_A_KEEPER: usize = 32;

#[derive(Default)]
pub(crate) struct Turns {
    waiting: Mutex<Vec<NodeId>>,
    turn: tokio::sync::Mutex<()>,
}

struct Place<'a>(&'a Turns, NodeId);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        waiting.iter().position(|node| *node == self.1).map(|at| waiting.swap_remove(at));
    }
}

impl Turns {
    fn place(&self, caller: &Certificate) -> Result<Place<'_>> {
        let (mut waiting, most) =
            (self.waiting.lock(), if caller.role == Role::Keeper { OF_A_KEEPER } else { OF_A_PLAYER });
        if waiting.len() >= WAITING || waiting.iter().filter(|node| **node == caller.key).count() >= most {
            return Err(Error::RateLimited("the directory has too many segments waiting".into()));
        }
        waiting.push(caller.key);
        Ok(Place(self, caller.key))
    }

    /// Runs `work` after those that came before it.
    pub(crate) async fn run<T>(&self, caller: &Certificate, work: impl Future<Output = Result<T>>) -> Result<T> {
        let (_place, _turn) = (self.place(caller)?, self.turn.lock().await);
        work.await
    }
}
