//! Dropping what has expired, and trying a store that has failed.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use derive_new::new;

use crate::seats::Standing;
use crate::shelf::Shelf;

const COLLECTION: Duration = Duration::from_secs(1);

/// Has the shelf drop what is due, once a second.
#[derive(new)]
pub(super) struct Collector {
    session: Arc<Session>,
    shelf: Arc<Shelf>,
    standing: Arc<Standing>,
}

impl Collector {
    pub(super) async fn run(self) {
        loop {
            let now = self.session.now();
            if self.shelf.is_failing() && self.shelf.run(|shelf| shelf.probe()).await.is_ok() {
                // Writes have passed it by.
                self.standing.readiness().clear();
                self.standing.stir();
            }
            match self.shelf.run(move |shelf| shelf.collect(now)).await {
                Ok(true) => tokio::task::yield_now().await,
                Ok(false) | Err(_) => tokio::time::sleep(COLLECTION).await,
            }
        }
    }
}
