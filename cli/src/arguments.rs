//! The command's flags and help.

use std::path::PathBuf;

use amphora::{Position, StoreKind};
use clap::builder::FalseyValueParser;
use clap::{Args, Parser, Subcommand};

/// Keeps a multiplayer game's state on its players' machines.
#[derive(Parser)]
#[command(
    name = "amphora",
    version,
    after_help = "\
Examples:
  amphora dev                        Run a whole world on this machine
  amphora put /world/motd hello      Write through its first peer
  amphora get /world/motd --mode safe

Options can also come from AMPHORA_* variables. AMPHORA_LOG sets the log filter, as in amphora=debug."
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run a whole world in one process, on loopback
    #[command(after_help = "Examples:\n  amphora dev\n  amphora dev --bots 40 --world world.toml --data my-world")]
    Dev(Dev),
    /// Create or reopen a world, and run a member of its directory
    #[command(
        after_help = "Examples:\n  amphora directory --data my-world --advertise example.org:7600\n  amphora directory --data second --listen 0.0.0.0:7600 --join operator.token"
    )]
    Directory(Directory),
    /// Run one node
    #[command(
        after_help = "Examples:\n  amphora peer --invite INVITE --player ada --at 120,48.5 --http 127.0.0.1:7700\n  amphora peer --keeper --operator my-world/operator.token --data keeper"
    )]
    Peer(Peer),
    #[command(flatten)]
    Client(Client),
    #[command(flatten)]
    Operate(Operate),
    /// Run a load or fault scenario, and fail if a guarantee broke
    #[command(
        after_help = "Examples:\n  amphora loadtest play --seconds 30\n  amphora loadtest chaos --seed 7 --report chaos.html"
    )]
    Loadtest(amphora_loadtest::Options),
    /// Print a shell's completions
    #[command(after_help = "Example:\n  amphora completions bash > ~/.local/share/bash-completion/completions/amphora")]
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
}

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
pub(crate) struct Dev {
    /// Peers to run, each with its own HTTP address
    #[arg(long, env = "AMPHORA_PEERS", default_value_t = 5, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=500))]
    pub(crate) peers: u16,
    /// Further players, which walk and write
    #[arg(long, env = "AMPHORA_BOTS", default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u16).range(0..=500))]
    pub(crate) bots: u16,
    /// The world's settings and rules
    #[arg(long, env = "AMPHORA_WORLD", value_name = "FILE")]
    pub(crate) world: Option<PathBuf>,
    /// Keep the world in this folder. Without it, the world ends with the command
    #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
    pub(crate) data: Option<PathBuf>,
    /// The first peer's HTTP address; the others count up from its port
    #[arg(long, env = "AMPHORA_HTTP", default_value = "127.0.0.1:7700", value_name = "ADDR")]
    pub(crate) http: String,
    #[command(flatten)]
    pub(crate) serving: Serving,
}

#[derive(Args)]
pub(crate) struct Directory {
    /// The member's folder. A new one gets a new world
    #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
    pub(crate) data: PathBuf,
    /// A new world's settings and rules
    #[arg(long, env = "AMPHORA_WORLD", value_name = "FILE")]
    pub(crate) world: Option<PathBuf>,
    /// Where to listen, for UDP and TCP [default: as last time; at first, loopback, or every interface with --advertise]
    #[arg(long, env = "AMPHORA_LISTEN", value_name = "ADDR")]
    pub(crate) listen: Option<String>,
    /// Where players reach this member. The invite carries it
    #[arg(long, env = "AMPHORA_ADVERTISE", value_name = "ADDR", value_delimiter = ',')]
    pub(crate) advertise: Vec<String>,
    /// Serve the dashboard, map, health and metrics here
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
    #[command(flatten)]
    pub(crate) serving: Serving,
}

#[derive(Args)]
pub(crate) struct Peer {
    /// The world's invite
    #[arg(long, env = "AMPHORA_INVITE", value_name = "TEXT", required_unless_present = "operator")]
    pub(crate) invite: Option<String>,
    /// The player's name [default: a guest]
    #[arg(long, env = "AMPHORA_PLAYER", value_name = "NAME")]
    pub(crate) player: Option<String>,
    /// A ticket from the studio's login service
    #[arg(long, env = "AMPHORA_TICKET", value_name = "TEXT", hide_env_values = true)]
    pub(crate) ticket: Option<String>,
    /// Where the player starts [default: the middle of the world]
    #[arg(long, env = "AMPHORA_AT", value_name = "X,Y", allow_hyphen_values = true)]
    pub(crate) at: Option<Position>,
    /// A folder for the node's key and copies
    #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
    pub(crate) data: Option<PathBuf>,
    /// memory, sqlite or rocksdb [default: sqlite with --data, else memory]
    #[arg(long, env = "AMPHORA_STORE")]
    pub(crate) store: Option<StoreKind>,
    /// The space to offer, as in 500MiB or 20GB [default: 1GiB in memory, 8GiB on disk, no limit for a keeper]
    #[arg(long, env = "AMPHORA_SPACE", value_name = "BYTES", value_parser = bytes)]
    pub(crate) space: Option<u64>,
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
    pub(crate) serving: Serving,
}

#[derive(Args)]
pub(crate) struct Target {
    /// The node's HTTP address
    #[arg(long, env = "AMPHORA_URL", default_value = "http://127.0.0.1:7700")]
    pub(crate) url: String,
    /// Its bearer token, if it has one
    #[arg(long, env = "AMPHORA_HTTP_TOKEN", value_name = "TEXT", hide_env_values = true)]
    pub(crate) http_token: Option<String>,
}

#[derive(Args)]
pub(crate) struct Selection {
    /// Only names under this prefix
    #[arg(default_value = "/")]
    pub(crate) prefix: String,
    /// The centre of an area [default: the node's player]
    #[arg(long, value_name = "X,Y", requires = "radius", allow_hyphen_values = true)]
    pub(crate) near: Option<Position>,
    /// The radius of that area
    #[arg(long, value_name = "R")]
    pub(crate) radius: Option<f64>,
    /// Print each line as JSON
    #[arg(long, env = "AMPHORA_JSON", value_parser = FalseyValueParser::new())]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) target: Target,
}

#[derive(Args)]
pub(crate) struct Put {
    /// The object's name
    pub(crate) name: String,
    /// The value [default: standard input]
    #[arg(conflicts_with = "file")]
    pub(crate) value: Option<String>,
    /// Read the value from this file
    #[arg(long, short)]
    pub(crate) file: Option<PathBuf>,
    /// When the write returns
    #[arg(long, default_value = "fast", value_parser = ["fast", "safe"])]
    pub(crate) mode: String,
    /// Seconds until the object expires
    #[arg(long, value_name = "SECONDS")]
    pub(crate) ttl: Option<f64>,
    /// The object's position
    #[arg(long, value_name = "X,Y", allow_hyphen_values = true)]
    pub(crate) at: Option<Position>,
    /// Write a guarded object only if it is at this version
    #[arg(long, value_name = "VERSION", conflicts_with = "if_absent")]
    pub(crate) if_version: Option<String>,
    /// Write a guarded object only if it does not exist
    #[arg(long)]
    pub(crate) if_absent: bool,
    #[command(flatten)]
    pub(crate) target: Target,
}

#[derive(Subcommand)]
pub(crate) enum Client {
    /// Write an object, and print its version
    #[command(
        after_help = "Examples:\n  amphora put /world/chest/12 '3 gold' --at 121,50 --ttl 3600\n  amphora put /maps/valley --file valley.map --mode safe"
    )]
    Put(Put),
    /// Print an object's value
    #[command(
        after_help = "Examples:\n  amphora get /world/chest/12 --mode safe\n  amphora get /maps/valley --output valley.map"
    )]
    Get {
        /// The object's name
        name: String,
        /// Write the value to this file, once all of it has come
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Whom the read asks
        #[arg(long, default_value = "fast", value_parser = ["fast", "parallel", "safe"])]
        mode: String,
        #[command(flatten)]
        target: Target,
    },
    /// Delete an object
    #[command(after_help = "Example:\n  amphora rm /world/chest/12 --mode safe")]
    Rm {
        /// The object's name
        name: String,
        /// When the deletion returns
        #[arg(long, default_value = "fast", value_parser = ["fast", "safe"])]
        mode: String,
        /// Delete a guarded object only if it is at this version
        #[arg(long, value_name = "VERSION")]
        if_version: Option<String>,
        #[command(flatten)]
        target: Target,
    },
    /// List objects by prefix or area: name, size, position and writer
    #[command(after_help = "Examples:\n  amphora ls /world\n  amphora ls --near 120,48 --radius 50")]
    Ls(Selection),
    /// Print the objects under a prefix or in an area, and then each change
    #[command(
        after_help = "Examples:\n  amphora watch /world\n  amphora watch --radius 50     Follow the node's player"
    )]
    Watch(Selection),
    /// Print a node's status
    #[command(after_help = "Example:\n  amphora status --url http://127.0.0.1:7701")]
    Status {
        /// Print it as JSON
        #[arg(long, env = "AMPHORA_JSON", value_parser = FalseyValueParser::new())]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(Args)]
pub(crate) struct Token {
    /// The world's operator.token
    #[arg(long, env = "AMPHORA_OPERATOR", value_name = "FILE")]
    pub(crate) operator: PathBuf,
}

/// A player, named either way that a user might try.
#[derive(Args)]
pub(crate) struct Player {
    /// The player's name
    #[arg(value_name = "PLAYER", required_unless_present = "player", conflicts_with = "player")]
    pub(crate) name: Option<String>,
    /// The same, as a flag
    #[arg(long, value_name = "NAME")]
    pub(crate) player: Option<String>,
    #[command(flatten)]
    pub(crate) token: Token,
}

#[derive(Subcommand)]
pub(crate) enum Operate {
    /// Print a ticket that admits a player
    #[command(
        after_help = "Examples:\n  amphora ticket --operator my-world/operator.token --player ada\n  amphora ticket --operator my-world/operator.token --secret"
    )]
    Ticket {
        /// The player's name
        #[arg(long, value_name = "NAME", required_unless_present = "secret")]
        player: Option<String>,
        /// The studio may read and write everything
        #[arg(long, env = "AMPHORA_ROLE", default_value = "player", value_parser = ["player", "studio"])]
        role: String,
        /// Seconds for which the ticket can be used to join
        #[arg(long, default_value_t = 3600, value_name = "SECONDS")]
        ttl: u32,
        /// Print instead the HS256 secret, with which a login service mints tickets
        #[arg(long, conflicts_with = "player")]
        secret: bool,
        #[command(flatten)]
        token: Token,
    },
    /// Ban a player
    #[command(after_help = "Example:\n  amphora ban --operator my-world/operator.token mallory")]
    Ban(Player),
    /// Free a player's name for a new key, and lift any ban on it
    #[command(after_help = "Example:\n  amphora release --operator my-world/operator.token ada")]
    Release(Player),
    /// Apply a world file's rules to a running world
    #[command(after_help = "Example:\n  amphora rules --operator my-world/operator.token world.toml")]
    Rules {
        /// The world file
        #[arg(required_unless_present = "world", conflicts_with = "world")]
        file: Option<PathBuf>,
        /// The same, as a flag
        #[arg(long, value_name = "FILE")]
        world: Option<PathBuf>,
        #[command(flatten)]
        token: Token,
    },
    /// Back up a running world, with its key, to a file
    #[command(after_help = "Example:\n  amphora export --operator my-world/operator.token my-world.backup")]
    Export {
        /// The file to write. It is as secret as the operator token
        file: PathBuf,
        #[command(flatten)]
        token: Token,
    },
    /// Make a new directory's data folder from a backup
    #[command(
        after_help = "Example:\n  amphora import my-world.backup --data restored\n  amphora directory --data restored --advertise example.org:7600"
    )]
    Import {
        /// A file that `export` wrote
        file: PathBuf,
        /// The new folder
        #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
        data: PathBuf,
        /// Refuse a backup of any other world than this operator token's
        #[arg(long, env = "AMPHORA_OPERATOR", value_name = "FILE")]
        operator: Option<PathBuf>,
    },
    /// List the directory's members, or remove one
    #[command(
        after_help = "Examples:\n  amphora members --operator my-world/operator.token\n  amphora members --operator my-world/operator.token --remove 10.0.0.3:7600"
    )]
    Members {
        /// Remove the member with this id or address
        #[arg(long, value_name = "MEMBER")]
        remove: Option<String>,
        /// Print each line as JSON
        #[arg(long, env = "AMPHORA_JSON", value_parser = FalseyValueParser::new())]
        json: bool,
        #[command(flatten)]
        token: Token,
    },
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
        .ok_or_else(|| "it must be a whole number with a unit such as MiB or GB".into())
}
