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
    /// Both give places in `groups`.
    sites: Arc<RTree<GeomWithData<[f64; 2], usize>>>,
    /// In order of super-peer.
    leaders: Vec<usize>,
}

fn by_super_peer(groups: &[Arc<Group>]) -> Vec<usize> {
    let mut order: Vec<_> = (0..groups.len()).collect();
    order.sort_unstable_by_key(|at| groups[*at].super_peer.id);
    order
}

impl Map {
    /// A whole map. `groups` are in order of id.
    pub fn new(bounds: Bounds, grouping: Grouping, groups: Vec<Arc<Group>>, revision: u64) -> Self {
        let site = |(at, group): (usize, &Arc<Group>)| {
            let Position { x, y } = bounds.clamp(group.site);
            GeomWithData::new([x, y], at)
        };
        let sites = Arc::new(RTree::bulk_load(groups.iter().enumerate().map(site).collect()));
        let leaders = by_super_peer(&groups);
        Self { bounds, grouping, groups, revision, part: None, sites, leaders }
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
        let at = self.leaders.binary_search_by_key(&node, |at| self.groups[*at].super_peer.id).ok()?;
        Some(&self.groups[self.leaders[at]])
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
        let equals = std::iter::from_fn(move || {
            let (first, distance) = sites.next()?;
            let mut equals = vec![first.data];
            while let Some((next, _)) = sites.next_if(|(_, other)| *other == distance) {
                equals.push(next.data);
            }
            equals.sort_unstable();
            Some(equals)
        });
        equals.flatten().map(|at| &*self.groups[at])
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
        let Some(last) = self.by_distance(centre).nth(NEIGHBOURS) else {
            return vec![Circle { centre, radius: self.bounds.diagonal() }];
        };
        let corners =
            self.outline(centre).into_iter().map(|corner| Circle { centre: corner, radius: corner.distance(centre) });
        corners.chain([Circle { centre, radius: last.site.distance(centre) }]).collect()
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
