use std::process::Command;
use std::time::Duration;

use amphora::testing::until;
use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufStream};
use tokio::net::TcpStream;

use crate::process::Process;

/// A primary and two replicas, in memory only.
pub(crate) struct Redis {
    port: u16,
    _servers: Vec<Process>,
    _folder: tempfile::TempDir,
}

pub(crate) struct Connection(BufStream<TcpStream>);

impl Connection {
    async fn send(&mut self, words: &[&[u8]]) -> Result<()> {
        self.0.write_all(format!("*{}\r\n", words.len()).as_bytes()).await?;
        for word in words {
            for part in [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"] {
                self.0.write_all(part).await?;
            }
        }
        Ok(())
    }

    async fn reply(&mut self) -> Result<Vec<u8>> {
        let mut line = String::new();
        self.0.flush().await?;
        self.0.read_line(&mut line).await?;
        let (kind, rest) = line.trim_end().split_at_checked(1).context("Redis closed the connection")?;
        ensure!(kind != "-", "Redis refused: {rest}");
        if kind != "$" {
            return Ok(rest.into());
        }
        let mut value = vec![0; rest.parse::<usize>().context("Redis has no such key")? + 2];
        self.0.read_exact(&mut value).await?;
        value.truncate(value.len() - 2);
        Ok(value)
    }

    /// `SET` and `WAIT 1`, sent together.
    pub(crate) async fn set(&mut self, key: &str, value: &[u8]) -> Result<()> {
        self.send(&[b"SET", key.as_bytes(), value]).await?;
        self.send(&[b"WAIT", b"1", b"10000"]).await?;
        self.reply().await?;
        ensure!(self.reply().await? != b"0", "no replica of Redis answered");
        Ok(())
    }

    pub(crate) async fn get(&mut self, key: &str) -> Result<Vec<u8>> {
        self.send(&[b"GET", key.as_bytes()]).await?;
        self.reply().await
    }
}

impl Redis {
    pub(crate) async fn start() -> Result<Self> {
        let (ports, folder) = (super::free_ports::<3>()?, tempfile::tempdir()?);
        let server = |port: &u16| {
            let mut command = Command::new("redis-server");
            command
                .args([
                    "--port",
                    &port.to_string(),
                    "--bind",
                    "127.0.0.1",
                    "--save",
                    "",
                    "--dbfilename",
                    &format!("{port}.rdb"),
                    "--dir",
                ])
                .arg(folder.path());
            command.args(["--repl-diskless-sync-delay", "0", "--client-output-buffer-limit", "replica", "0", "0", "0"]);
            super::serve(if *port == ports[0] {
                &mut command
            } else {
                command.args(["--replicaof", "127.0.0.1", &ports[0].to_string()])
            })
        };
        let redis =
            Self { port: ports[0], _servers: ports.iter().map(server).collect::<Result<_>>()?, _folder: folder };
        let replicated = async || {
            let mut connection = redis.connect().await?;
            connection.set("started", b"").await?;
            connection.send(&[b"WAIT", b"2", b"1000"]).await?;
            ensure!(connection.reply().await? == b"2", "Redis's replicas did not come up");
            Ok(())
        };
        until(Duration::from_secs(30), async || replicated().await.map_err(|error: anyhow::Error| error.to_string()))
            .await
            .map_err(anyhow::Error::msg)?;
        Ok(redis)
    }

    pub(crate) async fn connect(&self) -> Result<Connection> {
        let stream = TcpStream::connect(("127.0.0.1", self.port)).await?;
        stream.set_nodelay(true)?;
        Ok(Connection(BufStream::new(stream)))
    }

    /// The name that `redis-benchmark` gives a key.
    pub(crate) fn key(number: usize) -> String {
        format!("key:{number:012}")
    }

    /// `GET`s a second by Redis's own benchmark, with 64 clients, among the first `keys` keys.
    pub(crate) async fn gets(&self, keys: usize, requests: usize, pipeline: usize) -> Result<f64> {
        let [port, keys, requests, pipeline] =
            [self.port.into(), keys, requests, pipeline].map(|number| number.to_string());
        let table = super::output(
            "redis-benchmark",
            &[
                "-h",
                "127.0.0.1",
                "-p",
                &port,
                "-t",
                "get",
                "-c",
                "64",
                "-r",
                &keys,
                "-n",
                &requests,
                "-P",
                &pipeline,
                "--csv",
            ],
        )
        .await?;
        table
            .lines()
            .find_map(|line| line.strip_prefix("\"GET\",\"")?.split('"').next()?.parse().ok())
            .context("redis-benchmark gave no figure")
    }
}
