//! A set of sheets that do not overlap: all of them at the directory, and those of a few places at a player.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;

use crate::sheet::Square;
use crate::{Amendment, Bounds, Circle, Group, Keypair, Map, Sheet, wire};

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

    /// Brings the sheets of a whole map up to a later revision. Only those that the amendments fall on are looked at, and signed anew.
    pub fn redraw(&mut self, key: &Keypair, revision: u64, amendments: &[Amendment]) {
        let spot = |group: &Arc<Group>| Square::spot(&self.bounds, group.site);
        let (mut added, mut touched): (Vec<_>, Vec<_>) = Default::default();
        for (old, new) in amendments {
            added.extend(new.iter().map(|new| (spot(new), new)));
            touched.extend(old.iter().chain(new).map(spot));
        }
        added.sort_unstable_by_key(|(spot, _)| *spot);
        touched.sort_unstable();
        let replaced: HashSet<_> = amendments.iter().filter_map(|(old, _)| Some(old.as_ref()?.id)).collect();
        let (mut sheets, mut squares) = (Vec::new(), vec![Square::ROOT]);
        while let Some(square) = squares.pop() {
            let span = square.span();
            let is_touched =
                touched.get(touched.partition_point(|spot| *spot < span.start)).is_some_and(|spot| *spot < span.end);
            if !is_touched && self.sheets.get(&span.start).is_some_and(|first| first.square.span().end <= span.end) {
                continue;
            }
            let kept = self.overlapping(square).flat_map(|sheet| &sheet.groups).map(|group| (spot(group), group));
            let kept = kept.filter(|(spot, group)| span.contains(spot) && !replaced.contains(&group.id));
            let [first, last] = [span.start, span.end].map(|end| added.partition_point(|(spot, _)| *spot < end));
            let sites = kept.chain(added[first..last].iter().copied());
            // Groups on one spot stay together however small the square.
            let mut spots = sites.clone().map(|(spot, _)| spot);
            if sites.clone().nth(GROUPS).is_some()
                && spots.next().is_some_and(|first| spots.any(|other| other != first))
            {
                squares.extend(square.quarters());
                continue;
            }
            let mut groups: Vec<_> = sites.map(|(_, group)| group.clone()).collect();
            groups.sort_unstable_by_key(|group| group.id);
            sheets.push(Arc::new(Sheet::sign(key, square, revision, groups)));
        }
        sheets.into_iter().for_each(|sheet| self.put(sheet));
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

    /// The sheets that have any of a square.
    fn overlapping(&self, square: Square) -> impl Iterator<Item = &Arc<Sheet>> + Clone {
        let first = self.over(square).map_or(square, |over| over.square).span().start;
        self.sheets.range(first..square.span().end).map(|(_, sheet)| sheet)
    }

    /// Puts a sheet in place of those that it overlaps.
    fn put(&mut self, sheet: Arc<Sheet>) {
        let overlapped: Vec<_> = self.overlapping(sheet.square).map(|old| old.square.span().start).collect();
        overlapped.iter().for_each(|old| _ = self.sheets.remove(old));
        self.sheets.insert(sheet.square.span().start, sheet);
    }

    /// The same, unless one of those is as recent. Returns whether it did.
    pub(crate) fn take(&mut self, sheet: Arc<Sheet>) -> bool {
        let is_news = self.overlapping(sheet.square).all(|old| old.revision < sheet.revision);
        if is_news {
            self.put(sheet);
        }
        is_news
    }

    /// Calls `found` with each sheet that the circles touch. Returns whether they leave no gap in those.
    fn walk(&self, square: Square, circles: &[Circle], found: &mut impl FnMut(&Arc<Sheet>)) -> bool {
        if !square.touches(&self.bounds, circles) {
            return true;
        }
        if let Some(sheet) = self.over(square) {
            found(sheet);
            return true;
        }
        self.sheets.range(square.span()).next().is_some()
            && square.quarters().filter(|part| !self.walk(*part, circles, found)).count() == 0
    }

    pub(crate) fn covers(&self, circle: &Circle) -> bool {
        self.walk(Square::ROOT, &[*circle], &mut |_| ())
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.sheets().map(|sheet| sheet.square.span().len()).sum::<usize>() == Square::ROOT.span().len()
    }

    /// Its sheets of the [surroundings](Map::surroundings) of some places. `map` has its groups.
    pub fn around(&self, map: &Map, places: impl IntoIterator<Item = wire::Home>) -> Self {
        let (circles, mut sheets): (Vec<_>, _) =
            (places.into_iter().flat_map(|place| map.surroundings(place)).collect(), Vec::new());
        self.walk(Square::ROOT, &circles, &mut |sheet| sheets.push(sheet.clone()));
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
