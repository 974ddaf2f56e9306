//! Who holds each bucket.

use amphora_proto::{BUCKETS, NodeId};

/// What a member offers.
#[derive(Clone, Debug)]
pub(crate) struct Bid {
    pub(crate) node: NodeId,
    /// The space that it offers, in any unit. Above zero.
    pub(crate) space: f64,
    /// A bit for each bucket that it has caught up on.
    pub(crate) holding: u64,
}

/// Each bidder's share of the seats, in proportion to its space, but no more than one a bucket.
fn fair_shares(bids: &[Bid], seats: usize) -> Vec<f64> {
    let mut largest_first: Vec<_> = (0..bids.len()).collect();
    largest_first.sort_by(|a, b| bids[*b].space.total_cmp(&bids[*a].space));
    let (mut seats, mut space) = (seats as f64, bids.iter().map(|bid| bid.space).sum::<f64>());
    let mut shares = vec![0.0; bids.len()];
    for bidder in largest_first {
        shares[bidder] = (seats * bids[bidder].space / space).min(BUCKETS as f64);
        seats -= shares[bidder];
        space -= bids[bidder].space;
    }
    shares
}

/// The holders of each bucket, sorted.
///
/// A bid rises with already holding the bucket, so that little data moves, then with the space
/// offered and with holding few. Nobody wins more than twice its fair share, rounded up.
pub(crate) fn auction(bids: &[Bid], replicas: usize, previous: &[Vec<NodeId>]) -> Vec<Vec<NodeId>> {
    let seats = replicas.min(bids.len());
    let shares = fair_shares(bids, seats * BUCKETS);
    let (mut won, mut buckets) = (vec![0.0; bids.len()], vec![Vec::new(); BUCKETS]);
    // Holders defend their seats first, one seat of each bucket a round, so that a holder over
    // its limit does not cost one bucket all its copies.
    for defending in [true, false] {
        for bucket in (0..seats).flat_map(|_| 0..BUCKETS) {
            let holders: &mut Vec<NodeId> = &mut buckets[bucket];
            let caught_up = |bidder: usize| bids[bidder].holding >> bucket & 1 == 1;
            let holds = |bidder: usize| {
                previous.get(bucket).map_or(caught_up(bidder), |previous| previous.contains(&bids[bidder].node))
            };
            let eligible = |bidder: &usize| {
                !holders.contains(&bids[*bidder].node)
                    && (!defending || (holds(*bidder) && won[*bidder] < 2.0 * shares[*bidder]))
            };
            let bid = |bidder: usize| {
                (
                    won[bidder] < 2.0 * shares[bidder],
                    defending && caught_up(bidder),
                    shares[bidder] / (won[bidder] + 1.0),
                )
            };
            let winner = (0..bids.len())
                .filter(eligible)
                .max_by(|a, b| bid(*a).partial_cmp(&bid(*b)).unwrap_or(std::cmp::Ordering::Equal));
            if let Some(winner) = winner.filter(|_| holders.len() < seats) {
                holders.push(bids[winner].node);
                won[winner] += 1.0;
            }
        }
    }
    buckets.iter_mut().for_each(|holders| holders.sort_unstable());
    buckets
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn bids(spaces: &[f64]) -> Vec<Bid> {
        (0..).zip(spaces).map(|(id, space)| Bid { node: NodeId([id; 32]), space: *space, holding: 0 }).collect()
    }

    fn seeded() -> Config {
        let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
        println!("SEED={seed}");
        Config { rng_seed: RngSeed::Fixed(seed), cases: 64, failure_persistence: None, ..Config::default() }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn as_a_group_grows_every_bucket_is_filled_and_nobody_holds_twice_its_share(
            spaces in prop::collection::vec(prop_oneof![Just(1024.0), 256.0..4096.0], 1..26),
            replicas in 1..8usize,
        ) {
            let mut buckets = Vec::new();
            for members in 1..=spaces.len() {
                let (bids, seats) = (bids(&spaces[..members]), replicas.min(members));
                buckets = auction(&bids, replicas, &buckets);
                prop_assert!(buckets.iter().all(|holders| holders.len() == seats && holders.is_sorted_by(|a, b| a < b)));
                for (bid, share) in bids.iter().zip(fair_shares(&bids, seats * BUCKETS)) {
                    let won = buckets.iter().filter(|holders| holders.contains(&bid.node)).count();
                    prop_assert!(won as f64 <= (2.0 * share).ceil(), "{won} seats for a share of {share}");
                }
                prop_assert_eq!(&auction(&bids, replicas, &buckets), &buckets, "an auction with nothing new moves nothing");
            }
        }
    }

    #[test]
    fn a_leaver_s_seats_are_the_only_ones_that_move_and_more_space_wins_more() {
        let bids = bids(&[[1000.0; 12].as_slice(), &[2000.0]].concat());
        let before = auction(&bids, 3, &[]);
        let won = |bid: &Bid| before.iter().filter(|holders| holders.contains(&bid.node)).count();
        assert!(won(&bids[12]) > won(&bids[0]) * 3 / 2);
        for (before, after) in before.iter().zip(auction(&bids[1..], 3, &before)) {
            assert!(before.iter().all(|holder| *holder == bids[0].node || after.contains(holder)));
        }
    }
}
