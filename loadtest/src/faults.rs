//! Seeded faults: steady churn, and chaos.

use std::time::Duration;

use amphora::testing::{Cluster, Machine, until};
use amphora::{Bandwidth, Role};
use anyhow::Result;
use futures::StreamExt;
use futures::future::{join_all, try_join_all};
use futures::stream::FuturesUnordered;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep_until};

use crate::outages::{Outage, Restores};
use crate::recorder::Recorder;

const CHURN: Duration = Duration::from_secs(5);
/// Long enough for a directory to elect and for every lost node to be dialled again.
pub(crate) const HEALING: Duration = Duration::from_secs(60);

/// Every 5 s, a random player leaves gracefully or is killed, or a new one joins by `join`.
pub(crate) async fn churn(
    cluster: &Cluster,
    recorder: &Recorder,
    duration: Duration,
    seed: u64,
    join: impl AsyncFn() -> amphora::Result<()>,
) {
    let (mut random, start) = (SmallRng::seed_from_u64(seed ^ 0xc4), Instant::now());
    for turn in 1..=((duration.as_secs() - 1) / CHURN.as_secs()) as u32 {
        sleep_until(start + CHURN * turn).await;
        let Some((player, node)) = cluster.live().choose(&mut random).cloned().filter(|_| turn % 2 == 1) else {
            recorder.fault("a player joins");
            join().await.unwrap_or_else(|error| recorder.broke(format!("a player could not join: {error}")));
            continue;
        };
        let (who, killed) =
            (if node.status().role == Role::SuperPeer { "super-peer" } else { "peer" }, random.random_bool(0.5));
        recorder.fault(format!("{who} p{player} {}", if killed { "is killed" } else { "leaves" }));
        if killed { cluster.kill(player).await } else { cluster.leave(player).await }
    }
}

/// Does something bad every second or two. Then it heals everything and starts whatever is down.
/// With `restores`, the directory may go back to a copy, which undoes guarded writes.
pub(crate) async fn chaos(
    cluster: &Cluster,
    recorder: &Recorder,
    members: usize,
    restores: Option<&Restores>,
    duration: Duration,
    seed: u64,
) -> Result<()> {
    let (mut random, end, players) =
        (SmallRng::seed_from_u64(seed ^ 0xca05), Instant::now() + duration, cluster.live().len());
    // Outages run beside the other faults. Each returns what it was of, once that is up again or has failed to be.
    let (mut outages, mut out) = (FuturesUnordered::new(), Vec::<Machine>::new());
    while Instant::now() < end {
        let (player, member) = (random.random_range(0..players), random.random_range(0..members));
        let mut machines: Vec<Vec<String>> = (0..players)
            .map(|player| vec![cluster.id(player)])
            .chain((0..members).map(|member| cluster.member_ids(member)))
            .collect();
        machines.shuffle(&mut random);
        let (few, rest) = machines.split_at(random.random_range(1..=machines.len() / 2));
        let (few, rest, down_for) =
            (few.concat(), rest.concat(), Duration::from_millis(random.random_range(500..9000)));
        let error = [-600, -30, 30, 600][random.random_range(0..4)];
        let any =
            [Machine::Player(player), Machine::Player(player), Machine::Member(member)][random.random_range(0..3)];
        let (machines, outage) = match (random.random_range(0..20), restores) {
            (0..=2, _) => (vec![Machine::Player(player)], Outage::Crash),
            (3, _) => (vec![Machine::Member(member)], Outage::Crash),
            (4, _) => (vec![Machine::Member(cluster.leader().unwrap_or(member))], Outage::Crash),
            (13..=14, _) => (vec![any], Outage::Sleep),
            (15..=16, _) => (vec![any], Outage::Damage(random.random())),
            (17, _) => (vec![any], Outage::FailingDisk),
            (18..=19, Some(restores)) => ((0..members).map(Machine::Member).collect(), Outage::Restore(restores)),
            (fault, _) => {
                recorder.fault(disturb(cluster, fault, (&few, &rest), (player, member, error), &mut random));
                (Vec::new(), Outage::Crash)
            }
        };
        let spared = |machine: &Machine| {
            out.contains(machine) || (matches!(machine, Machine::Player(_)) && out.len() >= players / 3)
        };
        if !machines.is_empty() && !machines.iter().any(spared) {
            out.extend(&machines);
            outages.push(outage.run(cluster, recorder, machines, down_for));
        }
        let next = Instant::now() + Duration::from_millis(random.random_range(600..2400));
        while let Ok(Some(back)) = tokio::time::timeout_at(next, outages.next()).await {
            out.retain(|machine| !back.contains(machine));
        }
        sleep_until(next).await;
    }
    recorder.fault("everything heals");
    cluster.net.heal();
    cluster.net.set_delay(Duration::ZERO, Duration::ZERO);
    cluster.net.set_bandwidth(None);
    outages.count().await;
    try_join_all((0..members).map(|member| cluster.boot(Machine::Member(member)))).await?;
    let restart = |player| {
        until(HEALING, async move || cluster.boot(Machine::Player(player)).await.map_err(|error| error.to_string()))
    };
    join_all((0..players).map(restart)).await.into_iter().collect::<Result<(), _>>().map_err(anyhow::Error::msg)
}

/// A fault of the network or of a clock. Returns what it did.
fn disturb(
    cluster: &Cluster,
    fault: u32,
    (few, rest): (&[String], &[String]),
    (player, member, error): (usize, usize, i64),
    random: &mut SmallRng,
) -> String {
    match fault {
        5 => {
            cluster.net.partition(few, rest);
            format!("{} nodes are cut off from {}", few.len(), rest.len())
        }
        6 => {
            few.iter().for_each(|from| rest.iter().for_each(|to| cluster.net.cut(from, to)));
            format!("{} nodes can hear but not be heard", few.len())
        }
        7 => {
            let delay = Duration::from_millis(random.random_range(0..60));
            cluster.net.set_delay(delay, delay / 2);
            format!("links are delayed by {delay:?}")
        }
        8 => {
            cluster.clock(player).set_error(error);
            cluster.member_clock(member).set_error(-error);
            format!("the clocks of p{player} and member {member} are off by {error} s, each the other way")
        }
        9 => {
            let up = [250_000, 1_000_000, 5_000_000][random.random_range(0..3)];
            cluster.net.set_bandwidth(None);
            few.iter().for_each(|node| cluster.net.set_bandwidth_of(node, Some(Bandwidth::new(up, 6 * up))));
            format!("{} nodes have {} kbit/s of uplink", few.len(), up / 1000)
        }
        _ => {
            cluster.net.heal_cuts();
            "partitions heal".into()
        }
    }
}
