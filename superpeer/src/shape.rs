//! When a group sends a player on, splits, merges or moves its site.

use std::collections::BTreeMap;

use amphora_proto::{Group, GroupId, Grouping, Map, Position};

/// What a super-peer knows of the groups around it.
pub(crate) struct Surroundings<'a> {
    pub(crate) map: &'a Map,
    pub(crate) own: &'a Group,
    pub(crate) limit: usize,
    /// The directory's last count of each group.
    pub(crate) sizes: &'a BTreeMap<GroupId, u32>,
}

/// The two halves of a full group.
pub(crate) struct Halves {
    pub(crate) kept: Position,
    pub(crate) site: Position,
    /// Indexes of the members that leave, in their old order.
    pub(crate) leaving: Vec<usize>,
}

pub(crate) fn centroid(positions: impl Iterator<Item = Position> + Clone) -> Position {
    let count = positions.clone().count().max(1) as f64;
    positions.fold(Position::default(), |sum, at| Position::new(sum.x + at.x / count, sum.y + at.y / count))
}

impl Surroundings<'_> {
    fn size(&self, group: &Group) -> usize {
        // A group that is too new to have been counted has only its super-peer.
        self.sizes.get(&group.id).map_or(1, |size| *size as usize)
    }

    /// The directory takes no site outside this group's cell, where members on their way out may be.
    fn site_among(&self, positions: impl Iterator<Item = Position> + Clone) -> Position {
        self.map.bring_within(self.own, self.map.bounds.clamp(centroid(positions)))
    }

    /// The group to which a member that has crossed the border belongs.
    pub(crate) fn migration(&self, position: Position) -> Option<GroupId> {
        self.map
            .nearest(position)
            .filter(|nearest| self.map.clearly_nearer(position, nearest, self.own))
            .map(|group| group.id)
    }

    /// Another group with `room` places that is about as near to `position` as `nearest` is.
    fn with_room(&self, position: Position, nearest: &Group, room: usize) -> Option<&Group> {
        let as_near = |group: &&Group| !self.map.clearly_nearer(position, nearest, group);
        self.map
            .by_distance(position)
            .filter(as_near)
            .find(|group| group.id != self.own.id && self.size(group) + room <= self.limit)
    }

    /// Where to send a newcomer while this group is full, if a split is not called for.
    pub(crate) fn overflow(&self, position: Position) -> Option<GroupId> {
        // Overflowing across an ordinary border would leave players outside their cell.
        let same_spot = |group: &&Group| {
            group.site.distance(self.own.site) <= 0.02 * self.map.bounds.min.distance(self.map.bounds.max)
        };
        self.migration(position)
            .or_else(|| self.with_room(position, self.own, 1).filter(same_spot).map(|group| group.id))
    }

    /// Cuts the members at the median of their wider axis. The half with member `super_peer` stays.
    pub(crate) fn split(&self, positions: &[Position], super_peer: usize) -> Halves {
        let width = |axis: fn(&Position) -> f64| {
            positions.iter().map(axis).fold(f64::MIN, f64::max) - positions.iter().map(axis).fold(f64::MAX, f64::min)
        };
        let [x, y]: [fn(&Position) -> f64; 2] = [|at| at.x, |at| at.y];
        let axis = if width(x) >= width(y) { x } else { y };
        let mut order: Vec<_> = (0..positions.len()).collect();
        order.sort_by(|a, b| axis(&positions[*a]).total_cmp(&axis(&positions[*b])));
        let (low, high) = order.split_at(positions.len().div_ceil(2));
        let (staying, leaving) = if low.contains(&super_peer) { (low, high) } else { (high, low) };
        let site = |half: &[usize]| self.site_among(half.iter().map(|member| positions[*member]));
        let mut halves = Halves { kept: site(staying), site: site(leaving), leaving: leaving.to_vec() };
        halves.leaving.sort_unstable();
        halves
    }

    /// Whether the group is small enough to merge, and every member has a neighbour with room to go to.
    pub(crate) fn should_merge(&self, positions: &[Position]) -> bool {
        let welcome = |position: &Position| {
            let next = self.map.by_distance(*position).find(|group| group.id != self.own.id);
            // One place stays free, or the next newcomer would split the group again.
            let host = next.and_then(|next| self.with_room(*position, next, positions.len() + 1));
            // Of two small neighbours, only one merges into the other.
            host.is_some_and(|host| (self.size(host), self.own.id) > (positions.len(), host.id))
        };
        positions.len() <= self.limit / 4 && positions.iter().all(welcome)
    }

    /// A new site, if the members have left the old one far behind.
    pub(crate) fn follow(&self, positions: &[Position]) -> Option<Position> {
        let middle = self.site_among(positions.iter().copied());
        let neighbour =
            self.map.by_distance(self.own.site).find(|group| group.id != self.own.id)?.site.distance(self.own.site);
        let far = (0.5 * neighbour).max(0.05 * self.map.bounds.min.distance(self.map.bounds.max));
        (self.map.grouping == Grouping::Voronoi && middle.distance(self.own.site) > far).then_some(middle)
    }
}

#[cfg(test)]
mod tests {
    use amphora_proto::{Contact, NodeId, Settings};

    use super::*;

    fn on_a_line(xs: &[f64]) -> Vec<Position> {
        xs.iter().map(|x| Position::new(*x, 500.0)).collect()
    }

    /// Runs `check` as the super-peer of the first of these sites and sizes, with a limit of 8.
    fn among(groups: &[(f64, u32)], check: impl FnOnce(Surroundings<'_>)) {
        let super_peer = Contact { id: NodeId([0; 32]), addresses: vec![] };
        let group = |(id, (x, _)): (u64, &(f64, u32))| Group {
            id,
            site: Position::new(*x, 500.0),
            epoch: 1,
            super_peer: super_peer.clone(),
        };
        let map = Map::new(
            Settings::default().bounds,
            Grouping::Voronoi,
            (1..).zip(groups).map(group).map(Into::into).collect(),
            1,
        );
        check(Surroundings {
            map: &map,
            own: &map.groups[0],
            limit: 8,
            sizes: &(1..).zip(groups.iter().map(|group| group.1)).collect(),
        });
    }

    #[test]
    fn a_player_migrates_only_once_clearly_past_the_border() {
        among(&[(200.0, 4), (600.0, 4)], |around| {
            assert_eq!(
                on_a_line(&[390.0, 410.0, 460.0]).into_iter().map(|at| around.migration(at)).collect::<Vec<_>>(),
                [None, None, Some(2)]
            )
        });
    }

    #[test]
    fn a_split_cuts_at_the_median_and_the_super_peer_stays() {
        among(&[(0.0, 4)], |around| {
            let halves = around.split(&on_a_line(&[900.0, 100.0, 700.0, 300.0]), 0);
            assert_eq!((halves.kept.x, halves.site.x, halves.leaving), (800.0, 200.0, vec![1, 3]));
            assert_eq!(around.split(&on_a_line(&[5.0; 4]), 0).leaving, [2, 3]);
        });
    }

    #[test]
    fn a_full_group_overflows_only_to_one_on_the_same_spot() {
        let spawn = Position::new(200.0, 500.0);
        among(&[(200.0, 8), (200.0, 8), (200.0, 3)], |around| assert_eq!(around.overflow(spawn), Some(3)));
        among(&[(200.0, 8), (300.0, 3)], |around| assert_eq!(around.overflow(Position::new(249.0, 500.0)), None));
    }

    #[test]
    fn a_quarter_full_group_merges_into_a_larger_neighbour_with_room() {
        for (members, neighbour, merges) in [(2, 5, true), (3, 4, false), (2, 6, false), (2, 1, false), (2, 2, false)] {
            among(&[(200.0, members), (600.0, neighbour)], |around| {
                assert_eq!(around.should_merge(&on_a_line(&vec![200.0; members as usize])), merges)
            });
        }
    }

    #[test]
    fn a_site_follows_only_members_that_are_far_from_it() {
        among(&[(500.0, 2), (900.0, 2)], |around| {
            assert_eq!(around.follow(&on_a_line(&[400.0, 420.0])), None);
            assert_eq!(around.follow(&on_a_line(&[100.0, 120.0])), Some(Position::new(110.0, 500.0)));
        });
    }
}
