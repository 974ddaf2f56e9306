//! A set of sheets that do not overlap: all of them at the directory, and those of a few places at a player.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::sheet::Square;
use crate::{Bounds, Circle, Group, Keypair, Map, Sheet, wire};

/// A square with more sites than this is quartered. Fewer would mean more signatures, and more a larger sheet for each change.
const GROUPS: usize = 4;
/// The places that one request may ask about.
pub(crate) const PLACES: usize = 32;

/// Sheets of the map.
#[derive(Clone, Debug)]
pub struct Atlas {
    pub(crate) bounds: Bounds,
    /// By where their squares begin.
    sheets: BTreeMap<u32, Arc<Sheet>>,
}

impl Atlas {
    /// One with no sheets.
    pub fn new(bounds: Bounds) -> Self {
        Self { bounds, sheets: BTreeMap::new() }
    }

    /// One of exactly these sheets, which are from one atlas.
    pub(crate) fn of(bounds: Bounds, sheets: impl IntoIterator<Item = Arc<Sheet>>) -> Self {
        Self { bounds, sheets: sheets.into_iter().map(|sheet| (sheet.square.span().start, sheet)).collect() }
    }

    /// The sheets of a whole map. Only those that differ from this atlas's are signed anew.
    pub fn redraw(&self, key: &Keypair, map: &Map) -> Self {
        let mut sites: Vec<_> = map.groups.iter().map(|group| (Square::spot(&map.bounds, group.site), group)).collect();
        sites.sort_by_key(|(spot, _)| *spot);
        let (mut sheets, mut squares) = (Vec::new(), vec![(Square::ROOT, &sites[..])]);
        while let Some((square, sites)) = squares.pop() {
            // Groups on one spot stay together however small the square.
            if sites.len() > GROUPS && sites[0].0 != sites[sites.len() - 1].0 {
                let before = |end: u32| sites.partition_point(|(spot, _)| *spot < end);
                squares.extend(
                    square.quarters().map(|part| (part, &sites[before(part.span().start)..before(part.span().end)])),
                );
                continue;
            }
            let mut groups: Vec<&Arc<Group>> = sites.iter().map(|(_, group)| *group).collect();
            groups.sort_by_key(|group| group.id);
            let old =
                self.over(square).filter(|old| old.square == square && old.groups.iter().eq(groups.iter().copied()));
            let sign = || Arc::new(Sheet::sign(key, square, map.revision, groups.into_iter().cloned().collect()));
            sheets.push(old.cloned().unwrap_or_else(sign));
        }
        Self::of(map.bounds, sheets)
    }

    /// In no useful order.
    pub fn sheets(&self) -> impl Iterator<Item = &Arc<Sheet>> {
        self.sheets.values()
    }

    /// The sheet that has all of a square.
    fn over(&self, square: Square) -> Option<&Arc<Sheet>> {
        let (_, last) = self.sheets.range(..=square.span().start).next_back()?;
        (last.square.span().end >= square.span().end).then_some(last)
    }

    /// Whether a sheet differs from this atlas's only in who leads.
    pub(crate) fn moves_no_site(&self, sheet: &Sheet) -> bool {
        let site = |group: &Arc<Group>| (group.id, group.site);
        let old = self.over(sheet.square).filter(|old| old.square == sheet.square);
        old.is_some_and(|old| old.groups.iter().map(site).eq(sheet.groups.iter().map(site)))
    }

    /// Takes a sheet in place of those that it overlaps, unless one of them is as recent. Returns whether it did.
    pub(crate) fn take(&mut self, sheet: Arc<Sheet>) -> bool {
        let within = self.sheets.range(sheet.square.span()).map(|(_, sheet)| sheet);
        let overlapped: Vec<_> = within.chain(self.over(sheet.square)).cloned().collect();
        let is_news = overlapped.iter().all(|old| old.revision < sheet.revision);
        if is_news {
            overlapped.iter().for_each(|old| _ = self.sheets.remove(&old.square.span().start));
            self.sheets.insert(sheet.square.span().start, sheet);
        }
        is_news
    }

    /// Calls `found` with each sheet that a circle touches. Returns whether they leave no gap in it.
    fn walk(&self, square: Square, circle: &Circle, found: &mut impl FnMut(&Arc<Sheet>)) -> bool {
        if !square.touches(&self.bounds, circle) {
            return true;
        }
        if let Some(sheet) = self.over(square) {
            found(sheet);
            return true;
        }
        self.sheets.range(square.span()).next().is_some()
            && square.quarters().filter(|part| !self.walk(*part, circle, found)).count() == 0
    }

    pub(crate) fn covers(&self, circle: &Circle) -> bool {
        self.walk(Square::ROOT, circle, &mut |_| ())
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.sheets().map(|sheet| sheet.square.span().len()).sum::<usize>() == Square::ROOT.span().len()
    }

    /// Its sheets of the [surroundings](Map::surroundings) of some places. `map` has its groups.
    pub fn around(&self, map: &Map, places: impl IntoIterator<Item = wire::Home>) -> Self {
        let mut sheets = Vec::new();
        for circle in places.into_iter().flat_map(|place| map.surroundings(place)) {
            self.walk(Square::ROOT, &circle, &mut |sheet| sheets.push(sheet.clone()));
        }
        Self::of(self.bounds, sheets)
    }

    /// Those of its sheets that a node lacks.
    pub fn lacking(&self, known: &wire::Known) -> Vec<Bytes> {
        let mut has = known.sheets.clone();
        has.sort_unstable();
        self.sheets()
            .filter(|sheet| has.binary_search(&sheet.mark).is_err())
            .map(|sheet| sheet.encoded.clone())
            .collect()
    }

    /// The sheets that a node wants of the directory. If it wants any, it wants those of the group that it leads.
    pub fn wanted(&self, map: &Map, known: &wire::Known, led: Option<&Group>) -> Cow<'_, Self> {
        if known.whole {
            return Cow::Borrowed(self);
        }
        let led = led.filter(|_| !known.places.is_empty());
        let others = known.places.iter().take(PLACES).filter(|place| led.is_none_or(|led| led.id != place.group));
        Cow::Owned(self.around(map, others.copied().chain(led.map(Group::home))))
    }

    /// The revision of its latest sheet.
    pub fn revision(&self) -> u64 {
        self.sheets().map(|sheet| sheet.revision).max().unwrap_or(0)
    }

    /// Its groups, in order of id. One whose site has moved between sheets is as the later has it.
    pub(crate) fn groups(&self) -> Vec<Arc<Group>> {
        let mut groups: Vec<_> =
            self.sheets().flat_map(|sheet| sheet.groups.iter().map(|group| (group, Reverse(sheet.revision)))).collect();
        groups.sort_unstable_by_key(|(group, revision)| (group.id, *revision));
        groups.dedup_by_key(|(group, _)| group.id);
        groups.into_iter().map(|(group, _)| group.clone()).collect()
    }
}
