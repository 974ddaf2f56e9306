//! The commands that are clients of a node's HTTP address.

use std::path::PathBuf;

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
    Watch {
        /// Only the newest version of each name, at most so many times a second
        #[arg(long, value_name = "N")]
        rate: Option<f64>,
        #[command(flatten)]
        selection: Selection,
    },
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
