//! Asking the directory for parts of the map that a player's super-peer does not tell it of.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Charts, Map, Result, Sheet, wire};
use futures::FutureExt;
use tokio::time::{Instant, sleep, timeout_at};

use crate::{Session, TakeLatest};

/// How often the directory is asked about far places while there are any.
const PERIOD: Duration = Duration::from_secs(2);
/// How often while a group keeps a write waiting: it may have a new super-peer, or be gone.
const HURRIED: Duration = Duration::from_millis(400);
/// Places that are wanted at about the same time share a request.
const PACE: Duration = Duration::from_millis(100);

impl Session {
    /// Keeps the map around a group from now on or, for a bare position, around that.
    pub fn focus_on(&self, place: wire::Home, sheets: &[bytes::Bytes]) {
        let (wanted_any, sheets) = (self.outlook.wants_any(), self.outlook.verified(sheets));
        self.outlook.chart(|charts| charts.focus_on(place, sheets, Instant::now().into_std()));
        if !wanted_any && self.outlook.wants_any() {
            self.surveying.notify_one();
        }
    }

    /// Has the map show a place soon, and for a while.
    pub fn want(&self, place: wire::Home) {
        if !self.world().map.shows(place) && self.outlook.want(place) {
            self.surveying.notify_one();
        }
    }

    /// The same, and returns whether it does by the deadline. It does not wait for a directory that is down.
    pub async fn survey(&self, place: wire::Home, deadline: Instant) -> bool {
        let mut worlds = self.watch_world();
        loop {
            if worlds.take_latest().map.shows(place) {
                return true;
            }
            self.want(place);
            if !self.directory_is_up() || Instant::now() >= deadline {
                return false;
            }
            let _ = timeout_at(deadline.min(Instant::now() + PERIOD), worlds.changed()).await;
        }
    }

    /// Has the directory asked about the far places sooner than usual, once.
    pub fn hurry_survey(&self) {
        self.hurrying.notify_waiters();
    }

    /// Every group. In a large world a player asks the directory for them, and does not keep them.
    pub async fn whole_map(&self) -> Result<Arc<Map>> {
        let world = self.world();
        if world.map.is_whole() {
            return Ok(world.map.clone());
        }
        let mut charts = Charts::new(self.id(), &world.settings, None);
        let request = wire::ReportRequest { known: Some(charts.request(world.revision)), ..Default::default() };
        let news = self.send_report(request).await?.0.news.unwrap_or_default();
        charts.hear(Sheet::verify_all(self.endpoint.world_key(), &news.sheets)?);
        Ok(charts.map().clone())
    }

    pub(crate) async fn keep_surveying(self: Arc<Self>) {
        loop {
            // The map cannot change while the directory is down, so what is known stays good.
            if self.directory_is_up() {
                self.outlook.chart(|charts| charts.expire(Instant::now().into_std()));
            }
            if !self.outlook.wants_any() {
                self.surveying.notified().await;
                continue;
            }
            let _ = self.refresh().await;
            sleep(PACE).await;
            tokio::select! {
                () = sleep(PERIOD) => {}
                () = self.surveying.notified() => {}
                () = sleep(HURRIED).then(|()| self.hurrying.notified()) => {}
            }
        }
    }
}
