//! What `speed` measures beside Amphora. Each is started and stopped here, on loopback.

mod etcd;
mod redis;

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
pub(crate) use etcd::Etcd;
pub(crate) use redis::Redis;

use crate::process::Process;

/// Refuses to go on without a program, and names the Debian package that has it.
pub(crate) fn require(program: &str, package: &str) -> Result<()> {
    let found = std::env::var_os("PATH")
        .is_some_and(|path| std::env::split_paths(&path).any(|folder| folder.join(program).is_file()));
    ensure!(found, "{program} is missing; on Debian, `apt-get install {package}`, or leave its part out with --only");
    Ok(())
}

fn free_ports<const N: usize>() -> Result<[u16; N]> {
    let listeners = (0..N).map(|_| std::net::TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
    let ports = listeners.iter().map(|listener| Ok(listener.local_addr()?.port())).collect::<Result<Vec<_>>>()?;
    ports.try_into().ok().context("too few ports")
}

fn serve(command: &mut Command) -> Result<Process> {
    Process::spawn(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()))
}

/// Runs a program to its end, and returns what it printed.
pub(crate) async fn output(program: &str, arguments: &[&str]) -> Result<String> {
    let output = tokio::process::Command::new(program).args(arguments).kill_on_drop(true).output().await?;
    ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
