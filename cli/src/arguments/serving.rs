//! The commands that run nodes.

use std::path::PathBuf;

use amphora::{Name, Position, StoreKind};
use clap::Args;
use clap::builder::FalseyValueParser;

#[derive(Args)]
pub(crate) struct Serving {
    /// The bearer token that HTTP requests must carry. Needed to serve beyond loopback
    #[arg(long, env = "AMPHORA_HTTP_TOKEN", value_name = "TEXT", hide_env_values = true)]
    pub(crate) http_token: Option<String>,
    /// Print one line of JSON once ready, and nothing else
    #[arg(long, env = "AMPHORA_JSON", value_parser = FalseyValueParser::new())]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Ndn {
    /// Serve Named Data Networking here, over TCP, as in 127.0.0.1:6363
    #[arg(long, env = "AMPHORA_NDN", value_name = "ADDR")]
    pub(crate) ndn: Option<String>,
    /// Serve only the objects under this name over NDN. Needed beyond loopback
    #[arg(long, env = "AMPHORA_NDN_PREFIX", value_name = "NAME", requires = "ndn")]
    pub(crate) ndn_prefix: Option<Name>,
    /// The public keys that may insert and delete over NDN
    #[arg(long, env = "AMPHORA_NDN_TRUST", value_name = "FILE", requires = "ndn")]
    pub(crate) ndn_trust: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct World {
    /// The world's settings and rules. A world that exists takes them as by `amphora rules`
    #[arg(long, env = "AMPHORA_WORLD", value_name = "FILE")]
    pub(crate) world: Option<PathBuf>,
    /// Apply that file even if it drops a protection that the world has
    #[arg(long, requires = "world")]
    pub(crate) loosen: bool,
}

#[derive(Args)]
pub(crate) struct Dev {
    /// Peers to run, each with its own HTTP address
    #[arg(long, env = "AMPHORA_PEERS", default_value_t = 5, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=500))]
    pub(crate) peers: u16,
    /// Further players, which walk and write
    #[arg(long, env = "AMPHORA_BOTS", default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u16).range(0..=500))]
    pub(crate) bots: u16,
    #[command(flatten)]
    pub(crate) file: World,
    /// Keep the world in this folder. Without it, the world ends with the command
    #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
    pub(crate) data: Option<PathBuf>,
    /// The first peer's HTTP address; the others count up from its port
    #[arg(long, env = "AMPHORA_HTTP", default_value = "127.0.0.1:7700", value_name = "ADDR")]
    pub(crate) http: String,
    #[command(flatten)]
    pub(crate) ndn: Ndn,
    #[command(flatten)]
    pub(crate) serving: Serving,
}

#[derive(Args)]
pub(crate) struct Directory {
    /// The member's folder. A new one gets a new world
    #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
    pub(crate) data: PathBuf,
    #[command(flatten)]
    pub(crate) file: World,
    /// Where to listen, for UDP and TCP [default: as last time; at first, loopback, or every interface with --advertise]
    #[arg(long, env = "AMPHORA_LISTEN", value_name = "ADDR")]
    pub(crate) listen: Option<String>,
    /// Where players reach this member. The invite carries it
    #[arg(long, env = "AMPHORA_ADVERTISE", value_name = "ADDR", value_delimiter = ',')]
    pub(crate) advertise: Vec<String>,
    /// Serve the dashboard, map, health, metrics and lists of names here
    #[arg(long, env = "AMPHORA_HTTP", value_name = "ADDR")]
    pub(crate) http: Option<String>,
    /// Run no keeper, so that plain objects last only while players are online
    #[arg(long, env = "AMPHORA_NO_KEEPER", value_parser = FalseyValueParser::new())]
    pub(crate) no_keeper: bool,
    /// Where the keeper listens [default: a free port, which it keeps]
    #[arg(long, env = "AMPHORA_KEEPER_LISTEN", value_name = "ADDR")]
    pub(crate) keeper_listen: Option<String>,
    /// Become a further member of the world that this operator token is for
    #[arg(long, env = "AMPHORA_JOIN", value_name = "FILE")]
    pub(crate) join: Option<PathBuf>,
    /// Where the hourly backups go. As many stay as fit a tenth of that disk [default: backups in the member's folder]
    #[arg(long, env = "AMPHORA_BACKUPS", value_name = "DIR")]
    pub(crate) backups: Option<PathBuf>,
    /// Write no backups
    #[arg(long, env = "AMPHORA_NO_BACKUPS", value_parser = FalseyValueParser::new())]
    pub(crate) no_backups: bool,
    /// Take this machine's clock at its word, though it is more than 30 days past the world's last moment
    #[arg(long, env = "AMPHORA_TRUST_CLOCK", value_parser = FalseyValueParser::new())]
    pub(crate) trust_clock: bool,
    /// Ask the router, by UPnP, to forward the port. Without --advertise, the invite carries the router's address
    #[arg(long, env = "AMPHORA_MAP_PORT", value_parser = FalseyValueParser::new())]
    pub(crate) map_port: bool,
    /// The most that the member, its relay and its keeper send in a second, as in 400kB [default: no limit]
    #[arg(long, env = "AMPHORA_UPLOAD_BUDGET", value_name = "BYTES", value_parser = rate)]
    pub(crate) upload_budget: Option<u64>,
    /// The most that the relay carries in a second, shared equally between players, or none [default: 400kB]
    #[arg(long, env = "AMPHORA_RELAY_BUDGET", value_name = "BYTES", value_parser = rate_or_none)]
    pub(crate) relay_budget: Option<u64>,
    /// The most nodes that may be connected to the member, and to its keeper [default: 16384]
    #[arg(long, env = "AMPHORA_CONNECTIONS", value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) connections: Option<u32>,
    #[command(flatten)]
    pub(crate) serving: Serving,
}

#[derive(Args)]
pub(crate) struct Peer {
    /// The world's invite
    #[arg(long, env = "AMPHORA_INVITE", value_name = "TEXT", required_unless_present = "keeper")]
    pub(crate) invite: Option<String>,
    /// The player's name [default: a guest]
    #[arg(long, env = "AMPHORA_PLAYER", value_name = "NAME")]
    pub(crate) player: Option<String>,
    /// A ticket from the studio's login service
    #[arg(long, env = "AMPHORA_TICKET", value_name = "TEXT", hide_env_values = true)]
    pub(crate) ticket: Option<String>,
    /// A file that has the ticket. It is read again whenever the world wants a fresh one
    #[arg(long, env = "AMPHORA_TICKET_FILE", value_name = "FILE", conflicts_with = "ticket")]
    pub(crate) ticket_file: Option<PathBuf>,
    /// Keep this machine's address from other players, by talking only through the directory and the keepers
    #[arg(long, env = "AMPHORA_HIDE_ADDRESS", value_parser = FalseyValueParser::new())]
    pub(crate) hide_address: bool,
    /// Where the player starts [default: the middle of the world]
    #[arg(long, env = "AMPHORA_AT", value_name = "X,Y", allow_hyphen_values = true)]
    pub(crate) at: Option<Position>,
    /// A folder for the node's key and copies
    #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
    pub(crate) data: Option<PathBuf>,
    /// memory, sqlite or rocksdb [default: sqlite with --data, else memory]
    #[arg(long, env = "AMPHORA_STORE")]
    pub(crate) store: Option<StoreKind>,
    /// The most that the node's folder takes, or its copies in memory, as in 500MiB or 20GB [default: 128MiB in memory, 8GiB on disk, no limit for a keeper on disk]
    #[arg(long, env = "AMPHORA_SPACE", value_name = "BYTES", value_parser = space)]
    pub(crate) space: Option<u64>,
    /// The most that the node downloads in an hour for others' sake, as in 500MB, or none [default: 2GiB]
    #[arg(long, env = "AMPHORA_DOWNLOAD_LIMIT", value_name = "BYTES", value_parser = limit)]
    pub(crate) download_limit: Option<u64>,
    /// The most that the node sends in a second, as in 60kB [default: no limit]
    #[arg(long, env = "AMPHORA_UPLOAD_BUDGET", value_name = "BYTES", value_parser = rate)]
    pub(crate) upload_budget: Option<u64>,
    /// The most nodes that may be connected to this one [default: 1024, and 16384 for a keeper]
    #[arg(long, env = "AMPHORA_CONNECTIONS", value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) connections: Option<u32>,
    /// Hold nothing for others, and lead a group only if nobody else can
    #[arg(long, env = "AMPHORA_METERED", value_parser = FalseyValueParser::new())]
    pub(crate) metered: bool,
    /// Keep the player's objects in the folder, start without the world once the folder has joined it, and take calls with offline=true
    #[arg(long, env = "AMPHORA_ALLOW_OFFLINE", value_parser = FalseyValueParser::new())]
    pub(crate) allow_offline: bool,
    /// Where to listen for other nodes [default: a free port]
    #[arg(long, env = "AMPHORA_LISTEN", value_name = "ADDR")]
    pub(crate) listen: Option<String>,
    /// Where other nodes reach this one, as behind a forwarded port
    #[arg(long, env = "AMPHORA_ADVERTISE", value_name = "ADDR", value_delimiter = ',')]
    pub(crate) advertise: Vec<String>,
    /// Serve HTTP here, as this node's player
    #[arg(long, env = "AMPHORA_HTTP", value_name = "ADDR")]
    pub(crate) http: Option<String>,
    /// Be a keeper: an always-on holder with no position
    #[arg(long, env = "AMPHORA_KEEPER", requires = "operator", value_parser = FalseyValueParser::new())]
    pub(crate) keeper: bool,
    /// The world's operator token, which a keeper needs
    #[arg(long, env = "AMPHORA_OPERATOR", value_name = "FILE")]
    pub(crate) operator: Option<PathBuf>,
    /// Serve the routes that make this node misbehave
    #[arg(long, env = "AMPHORA_TESTING", value_parser = FalseyValueParser::new())]
    pub(crate) testing: bool,
    #[command(flatten)]
    pub(crate) ndn: Ndn,
    #[command(flatten)]
    pub(crate) serving: Serving,
}

/// So few bytes are a number whose unit was forgotten.
fn space(text: &str) -> Result<u64, String> {
    match bytes(text)? {
        few @ 1..1000 => Err(format!("{few} bytes hold nothing; give a unit, as in {few}MB")),
        bytes => Ok(bytes),
    }
}

fn limit(text: &str) -> Result<u64, String> {
    if text == "none" { Ok(u64::MAX) } else { bytes(text) }
}

fn rate_or_none(text: &str) -> Result<u64, String> {
    limit(text.strip_suffix("/s").unwrap_or(text))
}

fn rate(text: &str) -> Result<u64, String> {
    bytes(text.strip_suffix("/s").unwrap_or(text))
}

fn bytes(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let units = [
        ("", 1),
        ("b", 1),
        ("kb", 1000),
        ("mb", 1_000_000),
        ("gb", 1_000_000_000),
        ("tb", 1_000_000_000_000),
        ("kib", 1 << 10),
        ("mib", 1 << 20),
        ("gib", 1 << 30),
        ("tib", 1u64 << 40),
    ];
    let unit = units.into_iter().find(|(name, _)| unit.trim().eq_ignore_ascii_case(name));
    unit.and_then(|(_, factor)| number.parse::<u64>().ok()?.checked_mul(factor))
        .ok_or_else(|| "it must be a whole number with a unit such as kB, MiB or GB".into())
}
