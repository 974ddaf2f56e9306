use std::path::PathBuf;
use std::time::Duration;

use amphora::{Bandwidth, Conditioner};
use clap::{Args, ValueEnum, value_parser};
use serde::Serialize;

const HOME_ROUND_TRIP_MS: u16 = 40;

/// What to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Scenario {
    /// Players walk, watch their surroundings, and write and read near and far
    Play,
    /// The same load, while a player leaves, crashes or joins every 5 s
    Churn,
    /// Crashes, partitions, delay, slow links and wrong clocks; then every copy is checked
    Chaos,
    /// Separate processes: how soon a group and its copies recover from SIGKILL
    Failover,
    /// Reads while up to three quarters of the holders lie
    Liars,
    /// Players pass guarded items on through faults; the history must be linearizable
    Trade,
    /// Separate processes: 1 GiB goes in and out, and their memory is measured
    Large,
    /// A group fetches one large value at once, and the copies that its holders send are counted
    Crowd,
    /// An area query, while the rest of the world grows tenfold
    Area,
    /// Separate processes: throughput beside Redis, etcd and a bare HTTP server
    Speed,
    /// Round trips for each call at 50 ms, calm and under churn
    Latency,
    /// Separate processes: what an idle node costs its player, and the bytes of a write
    Footprint,
    /// From 50 nodes to 500, from 100,000 objects to a million, ten times too much load, a minute without CPU, a join to 1 GB, a directory of 2 GB, and floods
    Scale,
    /// Eight friends on home connections: the bytes of a write, and the game's ping beside an upload and a join
    Home,
    /// A world outlives all its objects and players twelve times: its disk, memory and idle traffic must level off
    Age,
}

/// The flags of `amphora loadtest`.
#[derive(Args, Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The scenario
    pub scenario: Scenario,
    /// A folder of movement traces, one file for each player, with rows of seconds, x and y [default: a seeded model]
    #[arg(long, value_name = "DIR", env = "AMPHORA_TRACES")]
    pub traces: Option<PathBuf>,
    /// Drives the keys, the movement, the load and the faults
    #[arg(long, default_value_t = 1, value_name = "N", env = "AMPHORA_SEED")]
    pub seed: u64,
    /// Print the report as one line of JSON
    #[arg(long)]
    pub json: bool,
    /// Also write the report as one self-contained page
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
    /// Players [default: the scenario's]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(2..=10_000))]
    pub nodes: Option<u16>,
    /// The length of each run [default: the scenario's]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=86_400))]
    pub seconds: Option<u32>,
    /// Requests a second
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = value_parser!(u32).range(1..=20_000))]
    pub rate: u32,
    /// One run for each of these group sizes [default: 5,25 for play and churn]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u8).range(2..))]
    pub group_size: Vec<u8>,
    /// The round trip between any two nodes, in milliseconds
    #[arg(long, value_name = "MS", value_parser = value_parser!(u16).range(0..=300))]
    pub rtt: Option<u16>,
    /// In play, churn and home, every machine's uplink in Mbit/s, with six times that down and a round trip of 40 ms [default: 5 in home]
    #[arg(long, value_name = "MBIT", value_parser = value_parser!(u16).range(1..=1000))]
    pub uplink: Option<u16>,
    /// In play, have a player leave, crash or join every 5 s
    #[arg(long)]
    pub churn: bool,
    /// In chaos and trade, plant a fault, to see that the checks catch it
    #[arg(long)]
    pub plant: bool,
    /// In speed, only these of read, write, guarded, bulk and gateway; in scale, of nodes, objects, overload, starvation, world, directory, flood, map and keepers; in home, of markers, upload, join and members
    #[arg(long, value_name = "PART", value_delimiter = ',', value_parser = ["read", "write", "guarded", "bulk", "gateway", "nodes", "objects", "overload", "starvation", "world", "directory", "flood", "map", "keepers", "markers", "upload", "join", "members"], hide_possible_values = true)]
    pub only: Vec<String>,
}

impl Options {
    /// A scenario with its defaults.
    pub fn new(scenario: Scenario) -> Self {
        Self {
            scenario,
            traces: None,
            seed: 1,
            json: false,
            report: None,
            nodes: None,
            seconds: None,
            rate: 100,
            group_size: Vec::new(),
            rtt: None,
            uplink: None,
            churn: false,
            plant: false,
            only: Vec::new(),
        }
    }

    pub(crate) fn includes(&self, part: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|only| only == part)
    }

    /// Gives a world the links that `--uplink` and `--rtt` ask for, and returns their round trip.
    pub(crate) fn shape(&self, net: &Conditioner) -> Duration {
        let bits = self.uplink.map(|megabits| u64::from(megabits) * 1_000_000);
        let round_trip = Duration::from_millis(self.rtt.or(bits.map(|_| HOME_ROUND_TRIP_MS)).unwrap_or(0).into());
        net.set_bandwidth(bits.map(|up| Bandwidth::new(up, 6 * up)));
        net.set_delay(round_trip / 2, Duration::ZERO);
        round_trip
    }

    pub(crate) fn nodes_or(&self, default: usize) -> usize {
        self.nodes.map_or(default, usize::from)
    }

    pub(crate) fn duration_or(&self, seconds: u32) -> Duration {
        Duration::from_secs(self.seconds.unwrap_or(seconds).into())
    }

    pub(crate) fn group_sizes_or(&self, default: &[u8]) -> Vec<u8> {
        if self.group_size.is_empty() { default.to_vec() } else { self.group_size.clone() }
    }
}
