//! The part of the map that one node keeps: that around its group, and for a while that of any far place that it has needed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::atlas::PLACES;
use crate::{Atlas, Group, Grouping, Map, NodeId, Settings, Sheet, wire};

/// How long a far place is kept up with.
const WANTED: Duration = Duration::from_secs(30);

/// Decides which sheets to ask for and which to keep.
pub struct Charts {
    own: NodeId,
    grouping: Grouping,
    /// None if it keeps the whole map, as any node does that is no player.
    focus: Option<wire::Home>,
    /// Oldest first, each with when it was asked for.
    wanted: Vec<(wire::Home, Instant)>,

    atlas: Atlas,
    latest: Option<Arc<Sheet>>,
    map: Arc<Map>,
}

impl Charts {
    /// Those of node `own`, before it has any sheet.
    pub fn new(own: NodeId, settings: &Settings, focus: Option<wire::Home>) -> Self {
        let (atlas, grouping) = (Atlas::new(settings.bounds), settings.grouping);
        let map = Arc::new(Map::blank(settings));
        Self { own, grouping, focus, wanted: Vec::new(), atlas, latest: None, map }
    }

    /// The groups that it knows of. It is the same `Arc` until they change.
    pub fn map(&self) -> &Arc<Map> {
        &self.map
    }

    /// The most recent sheet that it has been given, whether or not it has kept it.
    pub fn latest(&self) -> Option<&Arc<Sheet>> {
        self.latest.as_ref()
    }

    /// What to tell a super-peer, given the node's revision of the world.
    pub fn known(&self, world: u64) -> wire::Known {
        let (sheets, newest) = (self.atlas.sheets().map(|sheet| sheet.mark), self.latest().map(|sheet| sheet.revision));
        wire::Known { world, sheets: sheets.collect(), newest: newest.unwrap_or(0), ..Default::default() }
    }

    /// What to tell the directory.
    pub fn request(&self, world: u64) -> wire::Known {
        wire::Known { places: self.places().collect(), whole: self.focus.is_none(), ..self.known(world) }
    }

    fn places(&self) -> impl Iterator<Item = wire::Home> {
        self.focus.into_iter().chain(self.wanted.iter().map(|(place, _)| *place))
    }

    /// Keeps the surroundings of a group from now on or, for group 0, of a position. Sheets that came with that news go in `sheets`.
    pub fn focus_on(&mut self, place: wire::Home, sheets: Vec<Arc<Sheet>>, now: Instant) {
        let is_same = |old: wire::Home| old.group == place.group && (old.group != 0 || old == place);
        let Some(old) = self.focus.filter(|old| !is_same(*old)) else { return self.hear(sheets) };
        self.focus = Some(place);
        self.take(sheets);
        // The node has yet to take leave of its old group, and to hand over what it held there.
        let map = Map::of(self.atlas.clone(), self.grouping);
        let is_near = || self.atlas.around(&map, [place]).groups().iter().any(|group| group.id == old.group);
        if map.group(old.group).is_some() && !is_near() {
            self.want(old, now);
        }
        self.revise();
    }

    /// Keeps a far place for a while. Returns whether the directory has yet to be asked about it.
    pub fn want(&mut self, place: wire::Home, now: Instant) -> bool {
        let is_new = self.focus.is_some() && self.wanted.iter().all(|(other, _)| *other != place);
        if is_new {
            self.wanted.drain(..(self.wanted.len() + 2).saturating_sub(PLACES));
            self.wanted.push((place, now));
        }
        is_new
    }

    /// Forgets the far places that it has kept for long enough.
    pub fn expire(&mut self, now: Instant) {
        if self.wanted.extract_if(.., |(_, since)| now >= *since + WANTED).count() > 0 {
            self.revise();
        }
    }

    /// Whether it keeps any far place, of which only the directory can tell it.
    pub fn wants_any(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// Takes in sheets.
    pub fn hear(&mut self, sheets: Vec<Arc<Sheet>>) {
        let involves_it = |sheet: &Arc<Sheet>| sheet.groups.iter().any(|group| group.super_peer.id == self.own);
        // Most news is of hand-overs between others, which leave every cell as it was.
        let is_routine = sheets.iter().all(|sheet| self.atlas.moves_no_site(sheet) && !involves_it(sheet))
            && self.map.led_by(self.own).is_none();
        match self.take(sheets) {
            true if is_routine => self.map = Arc::new(self.map.led_as_in(&self.atlas)),
            true => self.revise(),
            false => {}
        }
    }

    /// Returns whether any was news.
    fn take(&mut self, sheets: Vec<Arc<Sheet>>) -> bool {
        self.latest = self.latest.iter().chain(&sheets).max_by_key(|sheet| sheet.revision).cloned();
        sheets.into_iter().filter(|sheet| self.atlas.take(sheet.clone())).count() > 0
    }

    /// Drops the sheets that nobody will tell it of any more, and draws the map from the rest.
    fn revise(&mut self) {
        let all = Map::of(self.atlas.clone(), self.grouping);
        let (led, had) = (all.led_by(self.own).map(Group::home), self.atlas.sheets().count());
        // A group that goes is looked for where it last was.
        self.focus = self.focus.map(|focus| all.group(focus.group).map_or(focus, Group::home));
        if self.focus.is_some() {
            self.atlas = self.atlas.around(&all, self.places().chain(led));
        }
        let is_all = self.atlas.sheets().count() == had;
        self.map = Arc::new(if is_all { all } else { Map::of(self.atlas.clone(), self.grouping) });
    }

    /// The sheets that it passes on as a super-peer: those around the group that it leads, or has just led.
    pub fn near(&self) -> Atlas {
        self.atlas.around(&self.map, self.map.led_by(self.own).map(Group::home).or(self.focus))
    }
}
