//! The `amphora` command. It only wires the other crates to flags, files and signals.

mod arguments;
mod backups;
mod check;
mod client;
mod dev;
mod ndn;
mod operate;
mod process;
mod router;
mod serve;
mod tickets;
#[cfg(windows)]
mod windows;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use tracing_subscriber::EnvFilter;

use crate::arguments::{Arguments, Command};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Arguments { command } = Arguments::parse();
    // One process with many nodes would drown its own output in their news.
    let quiet = !matches!(command, Command::Directory(_) | Command::Peer(_));
    let default = if quiet { "off,amphora=warn" } else { "off,amphora=info" };
    let filter = EnvFilter::try_from_env("AMPHORA_LOG")
        .unwrap_or_else(|_| if matches!(command, Command::Loadtest(_)) { "off" } else { default }.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        // An older console on Windows would print the codes.
        .with_ansi(std::io::stderr().is_terminal() && cfg!(unix))
        .with_target(false)
        .init();
    #[cfg(windows)]
    windows::sharpen_timers();
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of the output, such as `head`, has had enough.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Dev(options) => block_on(dev::run(options)),
        Command::Directory(options) => block_on(serve::directory(options)),
        Command::Peer(options) => block_on(serve::peer(options)),
        Command::Client(command) => client::run(command),
        Command::Operate(command) => block_on(operate::run(command)),
        Command::Check { data } => check::run(&data),
        Command::Loadtest(options) => block_on(amphora_loadtest::run(options)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "amphora", &mut script);
            Ok(std::io::Write::write_all(&mut std::io::stdout(), &script)?)
        }
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    // Boxed, since the main thread has a small stack on Windows.
    tokio::runtime::Runtime::new()?.block_on(Box::pin(command))
}
