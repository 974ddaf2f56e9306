//! The groups and their sites, as far as one node knows them.

use std::sync::Arc;

use rstar::RTree;
use rstar::primitives::GeomWithData;

use crate::{Atlas, Bounds, Circle, Contact, Error, Grouping, NodeId, Position, Result, Settings, wire};

/// A place's surroundings have this many sites beside the nearest: two rings of cells, or nearly.
const NEIGHBOURS: usize = 16;

/// Identifies a group. Ids start at 1 and never repeat.
pub type GroupId = u64;

/// A group as the directory knows it.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    /// The group's id.
    pub id: GroupId,
    /// Positions nearer to this than to any other site are the group's cell.
    pub site: Position,
    /// Rises with each new super-peer.
    pub epoch: u64,
    /// Who leads it.
    pub super_peer: Contact,
}

impl Group {
    /// What a record written by a member says of this group.
    pub fn home(&self) -> wire::Home {
        wire::Home { group: self.id, site: Some(self.site.into()) }
    }
}

impl TryFrom<&wire::Group> for Group {
    type Error = Error;

    fn try_from(group: &wire::Group) -> Result<Self> {
        let super_peer = Contact::try_from(&group.super_peer.clone().unwrap_or_default())?;
        Ok(Self { id: group.id, site: group.site.unwrap_or_default().into(), epoch: group.epoch, super_peer })
    }
}

impl From<&Group> for wire::Group {
    fn from(group: &Group) -> Self {
        let (site, super_peer) = (Some(group.site.into()), Some((&group.super_peer).into()));
        Self { id: group.id, site, epoch: group.epoch, super_peer }
    }
}

impl From<Position> for wire::Home {
    /// A place on the map, whichever group has it.
    fn from(position: Position) -> Self {
        Self { group: 0, site: Some(position.into()) }
    }
}

/// The world's groups and their sites. In a large world a player's has only some of them.
#[derive(Debug)]
pub struct Map {
    /// The world's extent.
    pub bounds: Bounds,
    /// With sequential grouping, sites mean nothing.
    pub grouping: Grouping,
    /// In order of id.
    pub groups: Vec<Arc<Group>>,
    /// The world's revision, as of the latest change that it shows.
    pub revision: u64,

    /// What it was drawn from, unless that left nothing out.
    part: Option<Atlas>,
    /// It gives places in `groups`.
    sites: Arc<Sites>,
    /// In order of super-peer.
    leaders: Vec<(NodeId, GroupId)>,
}

type Sites = RTree<GeomWithData<[f64; 2], usize>>;

/// One group before a change and after it. Either is none if it was not on the map.
pub type Amendment = (Option<Arc<Group>>, Option<Arc<Group>>);

fn sites_of(bounds: Bounds, groups: &[Arc<Group>]) -> Arc<Sites> {
    let site = |(at, group): (usize, &Arc<Group>)| {
        let Position { x, y } = bounds.clamp(group.site);
        GeomWithData::new([x, y], at)
    };
    Arc::new(RTree::bulk_load(groups.iter().enumerate().map(site).collect()))
}

fn leader(group: &Arc<Group>) -> (NodeId, GroupId) {
    (group.super_peer.id, group.id)
}

fn by_super_peer(groups: &[Arc<Group>]) -> Vec<(NodeId, GroupId)> {
    let mut leaders: Vec<_> = groups.iter().map(leader).collect();
    leaders.sort_unstable();
    leaders
}

impl Map {
    /// A whole map. `groups` are in order of id.
    pub fn new(bounds: Bounds, grouping: Grouping, groups: Vec<Arc<Group>>, revision: u64) -> Self {
        let (sites, leaders) = (sites_of(bounds, &groups), by_super_peer(&groups));
        Self { bounds, grouping, groups, revision, part: None, sites, leaders }
    }

    /// A later revision of a whole map, in which these groups are new or changed or, if none, gone. It shares the others.
    pub fn amended(&self, changes: impl IntoIterator<Item = (GroupId, Option<Group>)>, revision: u64) -> Self {
        let (mut groups, mut leaders, mut moves_a_site) = (self.groups.clone(), self.leaders.clone(), false);
        for (id, new) in changes {
            let (at, new) = (groups.partition_point(|group| group.id < id), new.map(Arc::new));
            let old = groups.get(at).is_some_and(|group| group.id == id).then(|| groups.remove(at));
            moves_a_site |= old.as_ref().map(|old| old.site) != new.as_ref().map(|new| new.site);
            if let Some(Ok(at)) = old.map(|old| leaders.binary_search(&leader(&old))) {
                leaders.remove(at);
            }
            if let Some(new) = new {
                leaders.insert(leaders.partition_point(|other| *other < leader(&new)), leader(&new));
                groups.insert(at, new);
            }
        }
        let sites = if moves_a_site { sites_of(self.bounds, &groups) } else { self.sites.clone() };
        Self { groups, revision, part: None, sites, leaders, ..*self }
    }

    /// The groups that differ from those of an earlier map, in order of id. It does not look into those that the two share.
    pub fn since(&self, earlier: &[Arc<Group>]) -> Vec<Amendment> {
        let (mut old, mut new, mut amendments) = (earlier, &self.groups[..], Vec::new());
        loop {
            let shared = old.iter().zip(new).take_while(|(old, new)| Arc::ptr_eq(old, new)).count();
            (old, new) = (&old[shared..], &new[shared..]);
            let Some(id) = old.first().into_iter().chain(new.first()).map(|group| group.id).min() else {
                return amendments;
            };
            let [before, after] = [&mut old, &mut new]
                .map(|rest| rest.first().filter(|group| group.id == id).inspect(|_| *rest = &rest[1..]));
            if before != after {
                amendments.push((before.cloned(), after.cloned()));
            }
        }
    }

    pub(crate) fn of(atlas: Atlas, grouping: Grouping) -> Self {
        let whole = Self::new(atlas.bounds, grouping, atlas.groups(), atlas.revision());
        Self { part: (!atlas.is_whole()).then_some(atlas), ..whole }
    }

    /// The map of an atlas whose sheets have the same sites as those that this one is of.
    pub(crate) fn led_as_in(&self, atlas: &Atlas) -> Self {
        let groups = atlas.groups();
        // A group that is on two sheets is as the later has it, and that may now be the other.
        if !groups.iter().map(|group| group.site).eq(self.groups.iter().map(|group| group.site)) {
            return Self::of(atlas.clone(), self.grouping);
        }
        let (leaders, part) = (by_super_peer(&groups), self.part.as_ref().map(|_| atlas.clone()));
        Self { groups, leaders, part, revision: atlas.revision(), sites: self.sites.clone(), ..*self }
    }

    /// One that shows nothing yet.
    pub(crate) fn blank(settings: &Settings) -> Self {
        Self::of(Atlas::new(settings.bounds), settings.grouping)
    }

    /// Whether it has every group.
    pub fn is_whole(&self) -> bool {
        self.part.is_none()
    }

    /// The group with this id.
    pub fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.binary_search_by_key(&id, |group| group.id).ok().map(|at| &*self.groups[at])
    }

    /// The group whose super-peer is this node.
    pub fn led_by(&self, node: NodeId) -> Option<&Group> {
        let at = self.leaders.binary_search_by_key(&node, |(leader, _)| *leader).ok()?;
        self.group(self.leaders[at].1)
    }

    /// The group whose site is nearest; of equals, the oldest.
    pub fn nearest(&self, position: Position) -> Option<&Group> {
        self.by_distance(position).next()
    }

    /// The groups, nearest first; of equals, the oldest. Each takes time only when it is asked for.
    pub fn by_distance(&self, position: Position) -> impl Iterator<Item = &Group> {
        // The tree would panic at what is not a number.
        let Position { x, y } = self.bounds.clamp(position);
        let mut sites = self.sites.nearest_neighbor_iter_with_distance_2([x, y]).peekable();
        // Those that are as far as the last, with the oldest at the end.
        let mut equals = Vec::new();
        let next = move || {
            equals.pop().or_else(|| {
                let (first, distance) = sites.next()?;
                let mut oldest = first.data;
                while let Some((next, _)) = sites.next_if(|(_, other)| *other == distance) {
                    equals.push(next.data.max(oldest));
                    oldest = oldest.min(next.data);
                }
                equals.sort_unstable_by(|a, b| b.cmp(a));
                Some(oldest)
            })
        };
        std::iter::from_fn(next).map(|at| &*self.groups[at])
    }

    /// The groups whose sites are in a circle, nearest first.
    fn within(&self, centre: Position, radius: f64) -> impl Iterator<Item = &Group> {
        self.by_distance(centre).take_while(move |group| group.site.distance(centre) <= radius)
    }

    /// What decides an object's group: its position, or else its writer's group.
    pub fn place_of(&self, position: Option<Position>, home: Option<wire::Home>) -> Option<wire::Home> {
        position.filter(|_| self.grouping == Grouping::Voronoi).map(Into::into).or(home)
    }

    /// Whether it shows enough to tell which group has a place. A group that is nowhere around its site is taken to have gone.
    pub fn shows(&self, place: wire::Home) -> bool {
        let spot = |site: wire::Point| Circle { centre: self.bounds.clamp(site.into()), radius: 0.0 };
        self.is_whole()
            || self.group(place.group).is_some()
            || place.site.is_some_and(|site| self.shows_all_of(&spot(site)))
    }

    /// Whether it has every site that is the nearest to some point of an area.
    pub fn shows_all_of(&self, area: &Circle) -> bool {
        let Some(atlas) = &self.part else { return true };
        self.reach(area).is_some_and(|radius| atlas.covers(&Circle { centre: area.centre, radius }))
    }

    /// How far from an area's centre such a site can be.
    fn reach(&self, area: &Circle) -> Option<f64> {
        Some(self.nearest(area.centre)?.site.distance(area.centre) + 2.0 * area.radius)
    }

    /// The group in which an object lives. None too if this map does not [show](Map::shows) that.
    pub fn home_of(&self, position: Option<Position>, home: Option<wire::Home>) -> Option<GroupId> {
        let place = self.place_of(position, home).filter(|place| self.shows(*place))?;
        self.group(place.group).or_else(|| self.nearest(place.site?.into())).map(|group| group.id)
    }

    /// Circles that take in the nearest groups to a place, and in which any new site would have to be to change its cell.
    pub fn surroundings(&self, place: wire::Home) -> Vec<Circle> {
        let site = || self.bounds.clamp(place.site.unwrap_or_default().into());
        let centre = self.group(place.group).map_or_else(site, |group| group.site);
        let mut sites = self.by_distance(centre).map(|group| group.site);
        let nearest: Vec<_> = sites.by_ref().take(NEIGHBOURS + 1).collect();
        let Some(radius) = nearest.get(NEIGHBOURS).map(|last| last.distance(centre)) else {
            return vec![Circle { centre, radius: self.bounds.diagonal() }];
        };
        let corners = self.outline(centre, nearest.into_iter().chain(sites)).into_iter();
        let circles = corners.map(|corner| Circle { centre: corner, radius: corner.distance(centre) });
        // Most lie within the first.
        [Circle { centre, radius }].into_iter().chain(circles.filter(|circle| 2.0 * circle.radius > radius)).collect()
    }

    /// Whether a player at `position` is clearly nearer to `other` than to `own`. The margin keeps
    /// one who walks along a border from crossing it again and again.
    pub fn clearly_nearer(&self, position: Position, other: &Group, own: &Group) -> bool {
        let margin = 0.15 * own.site.distance(other.site) + 0.005 * self.bounds.diagonal();
        self.grouping == Grouping::Voronoi && own.site.distance(position) - other.site.distance(position) > margin
    }

    /// Whether a group's own members may stand at `position`, so that its super-peer may put a site there.
    pub fn is_within(&self, own: &Group, position: Position) -> bool {
        !self.within(position, own.site.distance(position)).any(|other| self.clearly_nearer(position, other, own))
    }

    /// `position`, or else a point on the way from there to the group's site that [is within](Map::is_within) it.
    pub fn bring_within(&self, own: &Group, position: Position) -> Position {
        let part_way = |share: f64| {
            Position::new(
                own.site.x + share * (position.x - own.site.x),
                own.site.y + share * (position.y - own.site.y),
            )
        };
        let nearer = (1..16).rev().map(|step| self.bounds.clamp(part_way(f64::from(step) / 16.0)));
        [position].into_iter().chain(nearer).find(|at| self.is_within(own, *at)).unwrap_or(own.site)
    }

    /// Every group whose cell may reach into `circle`.
    pub fn touching(&self, circle: &Circle) -> Vec<GroupId> {
        let Some((nearest, reach)) = self.nearest(circle.centre).zip(self.reach(circle)) else { return Vec::new() };
        let squared = |group: &Group| group.site.distance(circle.centre).powi(2);
        // A cell lies wholly beyond its site's bisector with the nearest site.
        let reaches = |group: &&Group| {
            squared(group) - squared(nearest) <= 2.001 * circle.radius * group.site.distance(nearest.site)
        };
        let mut touching: Vec<_> =
            self.within(circle.centre, 1.001 * reach).filter(reaches).map(|group| group.id).collect();
        touching.sort_unstable();
        touching
    }
}
