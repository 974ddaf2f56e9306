//! The commands that take an operator token.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::FalseyValueParser;
use clap::{Args, Subcommand};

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
    /// Print an invite to a running world
    #[command(
        after_help = "Examples:\n  amphora invite --operator my-world/operator.token --expires 2d --uses 5\n  amphora invite --operator my-world/operator.token --rotate"
    )]
    Invite {
        /// It admits nobody new after this long: seconds, or as in 30m, 12h or 7d
        #[arg(long, value_name = "TIME", value_parser = duration)]
        expires: Option<Duration>,
        /// It admits this many new players
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        uses: Option<u32>,
        /// Withdraw every earlier invite. Those who have joined stay, and can come back
        #[arg(long)]
        rotate: bool,
        #[command(flatten)]
        token: Token,
    },
    /// List the players, with their traffic, stored bytes and accusations
    #[command(after_help = "Example:\n  amphora players --operator my-world/operator.token")]
    Players {
        /// Print each line as JSON
        #[arg(long, env = "AMPHORA_JSON", value_parser = FalseyValueParser::new())]
        json: bool,
        #[command(flatten)]
        token: Token,
    },
    /// Export or erase what the world has about a player
    #[command(
        subcommand,
        after_help = "Examples:\n  amphora player export ada ada.zip --operator my-world/operator.token\n  amphora player erase ada --operator my-world/operator.token"
    )]
    Player(Dossier),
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
    Ban {
        #[command(flatten)]
        player: Player,
        /// Ban the name even if no player has it yet
        #[arg(long)]
        in_advance: bool,
    },
    /// Lift a ban. The player comes back as before
    #[command(after_help = "Example:\n  amphora unban --operator my-world/operator.token mallory")]
    Unban(Player),
    /// Take the studio role from a player, who plays on without it
    #[command(after_help = "Example:\n  amphora demote --operator my-world/operator.token ada")]
    Demote(Player),
    /// For a player who has lost their folder: print an invite that admits their name once, to their saves
    #[command(after_help = "Example:\n  amphora release --operator my-world/operator.token ada")]
    Release(Player),
    /// Apply a world file to a running world, and print what changes. Its rules replace all earlier ones
    #[command(after_help = "Example:\n  amphora rules --operator my-world/operator.token world.toml")]
    Rules {
        /// The world file
        #[arg(required_unless_present = "world", conflicts_with = "world")]
        file: Option<PathBuf>,
        /// The same, as a flag
        #[arg(long, value_name = "FILE")]
        world: Option<PathBuf>,
        /// Apply it even if it drops a protection
        #[arg(long)]
        loosen: bool,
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
        /// A file that `export` wrote, or one from a member's backups
        file: PathBuf,
        /// The new folder
        #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
        data: PathBuf,
        /// Mend the damaged world in that folder instead, and keep all of it that is sound
        #[arg(long)]
        repair: bool,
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

#[derive(Subcommand)]
pub(crate) enum Dossier {
    /// Write what the world has about a player, decrypted, as a ZIP file with a JSON index
    Export {
        /// The player's name
        name: String,
        /// The file to write
        file: PathBuf,
        #[command(flatten)]
        token: Token,
    },
    /// Remove everything under a player's prefixes, with its history, for good, and free the name
    Erase(Player),
}

fn duration(text: &str) -> Result<Duration, String> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let units = [("", 1), ("s", 1), ("m", 60), ("h", 3600), ("d", 86_400)];
    let factor = units.into_iter().find(|(name, _)| unit.trim().eq_ignore_ascii_case(name));
    let seconds = factor.and_then(|(_, factor)| Some(u64::from(number.parse::<u32>().ok()?) * factor));
    seconds
        .filter(|seconds| *seconds > 0)
        .map(Duration::from_secs)
        .ok_or_else(|| "it must be a whole number above zero: of seconds, or with m, h or d".into())
}
