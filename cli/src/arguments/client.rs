//! The commands that are clients of a node's HTTP address.

use std::path::PathBuf;
use std::str::FromStr;

use amphora::Position;
use clap::builder::FalseyValueParser;
use clap::{Args, Subcommand};

#[derive(Args, Clone)]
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

/// An attribute's new value, or none for the word `none`.
#[derive(Clone)]
pub(crate) struct Setting<T>(pub(crate) Option<T>);

impl<T: FromStr> FromStr for Setting<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        (text != "none").then(|| text.parse()).transpose().map(Self)
    }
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
    /// Seconds until the object expires, or none [default: as it is]
    #[arg(long, value_name = "SECONDS")]
    pub(crate) ttl: Option<Setting<f64>>,
    /// The object's position, or none [default: as it is]
    #[arg(long, value_name = "X,Y", allow_hyphen_values = true)]
    pub(crate) at: Option<Setting<Position>>,
    /// Text that lists and watches show with the object. Empty clears it [default: as it is]
    #[arg(long, value_name = "TEXT")]
    pub(crate) metadata: Option<String>,
    /// The player who alone may change a guarded object. Empty frees it [default: as it is]
    #[arg(long, value_name = "PLAYER")]
    pub(crate) owner: Option<String>,
    /// Write a guarded object only if it is at this version
    #[arg(long, value_name = "VERSION", conflicts_with = "if_absent")]
    pub(crate) if_version: Option<String>,
    /// Write a guarded object only if it does not exist
    #[arg(long)]
    pub(crate) if_absent: bool,
    /// Queue it in the node's folder if it cannot be made now. The node needs --allow-offline
    #[arg(long)]
    pub(crate) offline: bool,
    #[command(flatten)]
    pub(crate) target: Target,
}

#[derive(Subcommand)]
pub(crate) enum Client {
    /// Write an object, and print its version. It keeps the attributes that are not given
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
        /// Read this version from a guarded object's history
        #[arg(long, value_name = "VERSION")]
        version: Option<String>,
        /// Answer from the node's folder if the world is out of reach. The node needs --allow-offline
        #[arg(long)]
        offline: bool,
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
        /// Queue it in the node's folder if it cannot be made now. The node needs --allow-offline
        #[arg(long)]
        offline: bool,
        #[command(flatten)]
        target: Target,
    },
    /// List objects by prefix or area: name, size, position and writer
    #[command(after_help = "Examples:\n  amphora ls /world\n  amphora ls --near 120,48 --radius 50")]
    Ls {
        /// List the player's own objects from the node's folder if the world is out of reach. The node needs --allow-offline
        #[arg(long)]
        offline: bool,
        #[command(flatten)]
        selection: Selection,
    },
    /// Print the objects under a prefix or in an area, and then each change
    #[command(
        after_help = "Examples:\n  amphora watch /world\n  amphora watch --radius 50     Follow the node's player"
    )]
    Watch {
        /// Only the newest version of each name, at most so many times a second
        #[arg(long, value_name = "N")]
        rate: Option<f64>,
        #[command(flatten)]
        selection: Selection,
    },
    /// List a guarded object's versions, newest first: version, time, size and writer
    #[command(after_help = "Example:\n  amphora history /players/ada/save/game")]
    History {
        /// The object's name
        name: String,
        /// Print each line as JSON
        #[arg(long, env = "AMPHORA_JSON", value_parser = FalseyValueParser::new())]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Write one of those versions again, and print the new version
    #[command(after_help = "Example:\n  amphora restore /players/ada/save/game --version VERSION")]
    Restore {
        /// The object's name
        name: String,
        /// The version to write again
        #[arg(long, value_name = "VERSION")]
        version: String,
        /// Only if the object is at this version now
        #[arg(long, value_name = "VERSION")]
        if_version: Option<String>,
        #[command(flatten)]
        target: Target,
    },
    /// List the writes that wait in a node's folder, or settle one that is stuck
    #[command(after_help = "Examples:\n  amphora queue\n  amphora queue --retry 3")]
    Queue {
        /// Try this write again. After a conflict, it replaces the version that it met
        #[arg(long, value_name = "ID", conflicts_with = "discard")]
        retry: Option<u64>,
        /// Take this write out of the queue
        #[arg(long, value_name = "ID")]
        discard: Option<u64>,
        /// Print each line as JSON
        #[arg(long, env = "AMPHORA_JSON", value_parser = FalseyValueParser::new())]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Trade with another player
    #[command(
        subcommand,
        after_help = "Example:\n  amphora offer make writes.json --to bob > offer.txt\n  amphora offer accept offer.txt --url http://127.0.0.1:7701"
    )]
    Offer(Offer),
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
pub(crate) struct OfferText {
    /// The offer, or a file that has it
    pub(crate) offer: String,
    #[command(flatten)]
    pub(crate) target: Target,
}

#[derive(Subcommand)]
pub(crate) enum Offer {
    /// Sign writes that one other player may commit with the rights of both, and print the offer
    Make {
        /// A file with {"writes": [...]}, as a transaction has over HTTP
        file: PathBuf,
        /// The player who may accept it
        #[arg(long, value_name = "PLAYER")]
        to: String,
        /// Seconds for which it stands
        #[arg(long, default_value_t = 600.0, value_name = "SECONDS")]
        ttl: f64,
        #[command(flatten)]
        target: Target,
    },
    /// Print what an offer would do, as JSON
    Inspect(OfferText),
    /// Commit an offer, and print the new versions
    Accept {
        #[command(flatten)]
        offer: OfferText,
        /// Let it replace or delete this one of the player's own objects. Give it once for each
        #[arg(long, value_name = "NAME")]
        replace: Vec<String>,
    },
    /// Make an offer void
    Withdraw(OfferText),
}
