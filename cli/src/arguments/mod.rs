//! The command's flags and help.

mod client;
mod operate;
mod serving;

use clap::{Parser, Subcommand};
pub(crate) use client::{Client, Offer, OfferText, Put, Selection, Target};
pub(crate) use operate::{Dossier, Operate, Player, Token};
pub(crate) use serving::{Dev, Directory, Ndn, Peer, Serving};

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
    /// Verify a stopped data folder, with every signature in it, and say what is damaged
    #[command(after_help = "Example:\n  amphora check --data my-world")]
    Check {
        /// The folder of a directory member, a keeper or a player
        #[arg(long, env = "AMPHORA_DATA", value_name = "DIR")]
        data: std::path::PathBuf,
    },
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
