//! What a node knows of its world: the directory's latest account, with the node's part of the map.

use std::sync::Arc;
use std::time::Instant;

use amphora_proto::{Atlas, Charts, Sheet, World, wire};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{Endpoint, Latest};

struct State {
    charts: Charts,
    /// The sheets that it passes on, once they have been asked for.
    near: Option<Arc<Atlas>>,
}

/// Takes in news, and publishes the world that follows from it.
pub(crate) struct Outlook {
    endpoint: Endpoint,
    /// Held for every change of `world`.
    state: Mutex<State>,
    pub(crate) world: watch::Sender<Arc<World>>,
}

impl Outlook {
    /// `focus` is where a player starts. Any other node keeps the whole map.
    pub(crate) fn new(endpoint: Endpoint, world: World, focus: Option<wire::Home>) -> Self {
        let charts = Charts::new(endpoint.id(), &world.settings, focus);
        Self { endpoint, state: Mutex::new(State { charts, near: None }), world: watch::Sender::new(Arc::new(world)) }
    }

    pub(crate) fn get(&self) -> Arc<World> {
        self.world.latest()
    }

    /// Changes the charts, and takes `account` if `adopt` says so, given it and the last. Both are published at once.
    pub(crate) fn update(
        &self,
        account: Option<World>,
        adopt: impl FnOnce(&Arc<World>, &World) -> bool,
        change: impl FnOnce(&mut Charts),
    ) {
        let (state, known) = &mut (self.state.lock(), self.get());
        change(&mut state.charts);
        let (account, map) =
            (account.map(Arc::new).filter(|account| adopt(account, known)), state.charts.map().clone());
        if !Arc::ptr_eq(&map, &known.map) {
            let news = map.since(&known.map.groups).into_iter().filter_map(|(_, group)| group);
            news.for_each(|group| self.endpoint.learn(&group.super_peer));
            state.near = None;
        } else if account.is_none() {
            return;
        }
        self.world.send_replace(Arc::new(account.as_ref().unwrap_or(known).with_map(map)));
    }

    /// The sheets in some news; none if any is forged.
    pub(crate) fn verified(&self, sheets: &[Bytes]) -> Vec<Arc<Sheet>> {
        let sheets = Sheet::verify_all(self.endpoint.world_key(), sheets);
        sheets.inspect_err(|error| tracing::warn!("ignoring news: {error}")).unwrap_or_default()
    }

    /// Changes the charts alone.
    pub(crate) fn chart(&self, change: impl FnOnce(&mut Charts)) {
        self.update(None, |_, _| false, change);
    }

    /// Notes a far place. Returns whether the directory has yet to be asked about it.
    pub(crate) fn want(&self, place: wire::Home) -> bool {
        self.state.lock().charts.want(place, Instant::now())
    }

    pub(crate) fn wants_any(&self) -> bool {
        self.state.lock().charts.wants_any()
    }

    /// What to tell a super-peer.
    pub(crate) fn known(&self) -> wire::Known {
        self.state.lock().charts.known(self.get().revision)
    }

    /// What to tell the directory, and the two things in that which it may disown.
    pub(crate) fn request(&self) -> (wire::Known, Arc<World>, Option<Arc<Sheet>>) {
        let (state, world) = (self.state.lock(), self.get());
        (state.charts.request(world.revision), world, state.charts.latest().cloned())
    }

    pub(crate) fn near(&self) -> Arc<Atlas> {
        let State { charts, near } = &mut *self.state.lock();
        near.get_or_insert_with(|| Arc::new(charts.near())).clone()
    }
}
