//! Forgetting deletions, once nothing that they replaced can come back unnoticed.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Shard, Space};
use derive_new::new;
use tokio::time::sleep;

use crate::shelf::{Chronicler, Gravedigger, Shelf};

const ROUND: Duration = Duration::from_secs(2);
/// The rest between two pages.
const REST: Duration = Duration::from_millis(5);

/// Drops markers once they are past their horizon.
#[derive(new)]
pub(super) struct Forgetter {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    chronicler: Arc<Chronicler>,
}

impl Forgetter {
    pub(super) async fn run(self) {
        tokio::join!(self.dig(Space::Names), self.dig(Space::Tiles));
    }

    /// The tiles stand for all the spaces that derive from the names.
    async fn dig(&self, space: Space) {
        let mut digger = Gravedigger::new(space.is_derived());
        loop {
            let (chronicler, forget_after) = (self.chronicler.clone(), self.session.world().settings.forget_after);
            let latest = match space {
                Space::Names => self.chronicler.annals().furthest_horizon(forget_after),
                _ => self.chronicler.horizon(Shard::slot(space, 0)),
            };
            let dug = self.shelf.run(move |shelf| {
                let more = digger.dig(shelf, latest, |slot| chronicler.horizon(Shard::slot(space, slot)));
                Ok((digger, more == Ok(true)))
            });
            let Ok((same, more)) = dug.await else { return };
            digger = same;
            sleep(if more { REST } else { ROUND }).await;
        }
    }
}
