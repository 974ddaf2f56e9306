use crate::{Bounds, Circle, Contact, Grouping, NodeId, Position, wire};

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

/// The world's groups and their sites.
#[derive(Clone, Debug, PartialEq)]
pub struct Map {
    /// The world's extent.
    pub bounds: Bounds,
    /// With sequential grouping, sites mean nothing.
    pub grouping: Grouping,
    /// In order of id.
    pub groups: Vec<Group>,
}

impl Map {
    /// The group with this id.
    pub fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.binary_search_by_key(&id, |group| group.id).ok().map(|at| &self.groups[at])
    }

    /// The group whose super-peer is this node.
    pub fn led_by(&self, node: NodeId) -> Option<&Group> {
        self.groups.iter().find(|group| group.super_peer.id == node)
    }

    /// The group whose site is nearest; of equals, the oldest.
    pub fn nearest(&self, position: Position) -> Option<&Group> {
        self.groups.iter().min_by(|a, b| a.site.distance(position).total_cmp(&b.site.distance(position)))
    }

    /// All groups, nearest first.
    pub fn by_distance(&self, position: Position) -> Vec<&Group> {
        let mut groups: Vec<_> = self.groups.iter().collect();
        groups.sort_by(|a, b| a.site.distance(position).total_cmp(&b.site.distance(position)));
        groups
    }

    /// The group in which an object lives.
    pub fn home_of(&self, position: Option<Position>, home: Option<wire::Home>) -> Option<GroupId> {
        let group = match (position, self.grouping) {
            (Some(position), Grouping::Voronoi) => self.nearest(position),
            _ => self.group(home?.group).or_else(|| self.nearest(home?.site?.into())),
        };
        group.map(|group| group.id)
    }

    /// Whether a player at `position` is clearly nearer to `other` than to `own`. The margin keeps
    /// one who walks along a border from crossing it again and again.
    pub fn clearly_nearer(&self, position: Position, other: &Group, own: &Group) -> bool {
        let margin = 0.15 * own.site.distance(other.site) + 0.005 * self.bounds.diagonal();
        self.grouping == Grouping::Voronoi && own.site.distance(position) - other.site.distance(position) > margin
    }

    /// Whether a group's own members may stand at `position`, so that its super-peer may put a site there.
    pub fn is_within(&self, own: &Group, position: Position) -> bool {
        !self.groups.iter().any(|other| self.clearly_nearer(position, other, own))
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
        let Some(nearest) = self.nearest(circle.centre) else { return Vec::new() };
        let squared = |group: &Group| group.site.distance(circle.centre).powi(2);
        // A cell lies wholly beyond its site's bisector with the nearest site.
        let reaches = |group: &&Group| {
            squared(group) - squared(nearest) <= 2.001 * circle.radius * group.site.distance(nearest.site)
        };
        self.groups.iter().filter(reaches).map(|group| group.id).collect()
    }
}
