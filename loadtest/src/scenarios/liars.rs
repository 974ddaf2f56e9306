//! `liars`: how many reads are right while some share of the holders lie.

use std::collections::HashSet;

use amphora::hooks::{self, Lie};
use amphora::testing::{Cluster, Layout, overlay_holders, peer};
use amphora::{Node, Position, ReadMode};
use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use serde_json::json;
use tokio::time::Instant;

use crate::recorder::Recorder;
use crate::report::Table;
use crate::{Options, Run, faults, oracle};

const LIES: [(Lie, &str); 4] =
    [(Lie::Forge, "forge"), (Lie::Collude, "collude"), (Lie::Withhold, "withhold"), (Lie::Replay, "replay")];
const MODES: [(ReadMode, &str); 3] =
    [(ReadMode::Fast, "fast"), (ReadMode::Parallel, "parallel"), (ReadMode::Safe, "safe")];
/// The share of liars, and the share of reads inside a group that must be right against forgers.
const SHARES: [(usize, f64); 4] = [(10, 99.9), (25, 99.9), (50, 99.0), (75, 90.0)];
const OBJECTS_PER_PLAYER: usize = 10;
/// Reads in each mode, from inside the group and from outside, for each player in the world.
const READS_PER_PLAYER: usize = 30;

struct Trial<'a> {
    recorder: &'a Recorder,
    nodes: &'a [Node],
    liars: HashSet<String>,
    /// The first object's number, so that no trial reads what another wrote.
    first: usize,
}

#[derive(Default)]
struct Score {
    reads: usize,
    right: usize,
    /// Wrong reads although one of the overlay's holders was honest.
    needless: usize,
}

impl Trial<'_> {
    fn writer(&self, object: usize) -> &Node {
        &self.nodes[object % self.nodes.len()]
    }

    fn objects(&self) -> std::ops::Range<usize> {
        self.first..self.first + OBJECTS_PER_PLAYER * self.nodes.len()
    }

    /// Two versions of each object, so that there is an old one to replay.
    async fn write(&self) -> Result<()> {
        for turn in 0..2 {
            let put = |object| {
                self.writer(object).put(oracle::name(object), oracle::value(object, turn)).safe().into_future()
            };
            stream::iter(self.objects()).map(put).buffer_unordered(64).try_for_each(async |_| Ok(())).await?;
            stream::iter(self.nodes).for_each(|node| peer(node).calls.writer.finish()).await;
        }
        Ok(())
    }

    /// Honest readers and objects that they did not write. Each pair is used once, so no reader is helped by its memory.
    fn pairs(&self, inside: bool, random: &mut SmallRng) -> Vec<(&Node, usize)> {
        let statuses: Vec<_> = self.nodes.iter().map(Node::status).collect();
        let fits = |(reader, object): &(usize, usize)| {
            let writer = object % self.nodes.len();
            *reader != writer
                && !self.liars.contains(&statuses[*reader].node)
                && (statuses[*reader].group == statuses[writer].group) == inside
        };
        let mut pairs: Vec<_> = (0..self.nodes.len())
            .flat_map(|reader| self.objects().map(move |object| (reader, object)))
            .filter(fits)
            .collect();
        pairs.shuffle(random);
        pairs
            .into_iter()
            .take(MODES.len() * READS_PER_PLAYER * self.nodes.len())
            .map(|(reader, object)| (&self.nodes[reader], object))
            .collect()
    }

    async fn score(&self, pairs: &[(&Node, usize)], (mode, label): (ReadMode, &str)) -> Result<Score> {
        let read = async |&(reader, object): &(&Node, usize)| {
            let (name, began) = (oracle::name(object), Instant::now());
            let found = reader
                .get(&name)
                .mode(mode)
                .await
                .ok()
                .flatten()
                .map(|found| oracle::identify(&found.value()).filter(|(other, _)| *other == object));
            self.recorder.require(found != Some(None), || format!("a forged value of {name} was accepted"));
            let right = found == Some(Some((object, 1)));
            self.recorder.call(
                &format!("{label} read"),
                began,
                if right { Ok(()) } else { Err("withheld or old".into()) },
            );
            let honest_holder =
                overlay_holders(reader, &name.parse()?).iter().any(|holder| !self.liars.contains(holder));
            anyhow::Ok((right, !right && honest_holder))
        };
        let add = async |score: Score, (right, needless): (bool, bool)| {
            Ok(Score {
                reads: score.reads + 1,
                right: score.right + usize::from(right),
                needless: score.needless + usize::from(needless),
            })
        };
        stream::iter(pairs).map(read).buffer_unordered(32).try_fold(Score::default(), add).await
    }
}

pub(super) async fn run(options: &Options) -> Result<Run> {
    let (players, group_size) = (options.nodes_or(50), options.group_sizes_or(&[25])[0]);
    // Sequential grouping makes every group exactly full.
    let cluster = Cluster::start(Layout {
        world: format!("grouping = 'sequential'\ngroup_size = {group_size}"),
        seed: options.seed,
        ..Layout::default()
    })
    .await?;
    cluster.join_all(vec![Position::default(); players]).await?;
    cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg)?;
    let (recorder, mut random) = (
        Recorder::new(format!("{players} players in groups of {group_size}, no keeper")),
        SmallRng::seed_from_u64(options.seed),
    );
    let nodes: Vec<_> = cluster.live().into_iter().map(|(_, node)| node).collect();
    let columns =
        ["liars", "share %", "reads per mode", "fast %", "parallel %", "safe %", "wrong with an honest overlay holder"];
    let mut tables = [
        Table::new("right reads of the group's own objects", &columns),
        Table::new("right reads from outside the group", &columns),
    ];

    for (number, ((lie, vice), (share, target))) in
        LIES.into_iter().flat_map(|lie| SHARES.map(|share| (lie, share))).enumerate()
    {
        eprintln!("{share}% of the players {vice}");
        recorder.fault(format!("{share}% {vice}"));
        let mut shuffled = nodes.clone();
        shuffled.shuffle(&mut random);
        let liars = &shuffled[..(players * share).div_ceil(100).min(players - 1)];
        liars.iter().for_each(|node| hooks::set_lie(node, Some(lie)));
        let trial = Trial {
            recorder: &recorder,
            nodes: &nodes,
            liars: liars.iter().map(|node| node.status().node).collect(),
            first: number * OBJECTS_PER_PLAYER * players,
        };
        trial.write().await?;
        for (table, inside) in tables.iter_mut().zip([true, false]) {
            let (pairs, mut scores) = (trial.pairs(inside, &mut random), Vec::new());
            for (pairs, mode) in pairs.chunks(pairs.len().div_ceil(MODES.len()).max(1)).zip(MODES) {
                scores.push(trial.score(pairs, mode).await?);
            }
            let percent: Vec<_> = scores.iter().map(|score| 100.0 * score.right as f64 / score.reads as f64).collect();
            let needless: usize = scores.iter().map(|score| score.needless).sum();
            table.row(json!([
                vice,
                share,
                pairs.len() / MODES.len(),
                percent.first(),
                percent.get(1),
                percent.get(2),
                needless
            ]));
            // An old version is genuine, so a replay may win a race.
            recorder.require(needless == 0 || lie == Lie::Replay, || {
                format!("with {share}% who {vice}, {needless} reads were wrong though an overlay holder was honest")
            });
            let on_target = !inside || lie != Lie::Forge || percent.iter().all(|percent| *percent >= target);
            recorder.require(on_target, || {
                format!("with {share}% who forge, {percent:.2?}% of reads in the group were right, short of {target}%")
            });
        }
        liars.iter().for_each(|node| hooks::set_lie(node, None));
    }
    let mut run = recorder.finish();
    run.failures.clear();
    run.tables = tables.into();
    run.draw(&nodes[0]).await;
    run.figure(
        "forged records passed over",
        nodes.iter().flat_map(|node| node.stats().forged.into_values()).sum::<u64>(),
    );
    Ok(run)
}
