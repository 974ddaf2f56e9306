//! Nodes as separate processes, driven over HTTP. The command's tests use this too.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use ureq::http::{Request, Response};
use ureq::{Agent, AsSendBody, Body};

const PATIENCE: Duration = Duration::from_secs(60);

/// A child process, which is killed when this is dropped.
pub struct Process {
    child: Child,
    /// Its ready line, if it prints one.
    pub ready: Value,
}

/// A command that none of the caller's `AMPHORA_*` options reach, other than the log filter.
pub fn command(program: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    let ours =
        std::env::vars_os().map(|(name, _)| name).filter(|name| name.as_encoded_bytes().starts_with(b"AMPHORA_"));
    ours.for_each(|name| _ = command.env_remove(name));
    command
        .args(arguments)
        .env("AMPHORA_LOG", std::env::var_os("AMPHORA_LOG").unwrap_or("off".into()))
        .stdin(Stdio::null());
    command
}

/// Waits until `holds`, and returns how long that took.
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) -> Result<Duration> {
    let began = Instant::now();
    while !holds() {
        ensure!(began.elapsed() < PATIENCE, "never: {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
    Ok(began.elapsed())
}

/// Sends a request. Any status is a response.
pub fn request(method: &str, url: &str, headers: &[(&str, &str)], body: impl AsSendBody) -> Result<Response<Body>> {
    let agent: Agent = Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .timeout_recv_response(Some(PATIENCE))
        .build()
        .into();
    let request = headers
        .iter()
        .fold(Request::builder().method(method).uri(url), |request, (name, value)| request.header(*name, *value));
    Ok(agent.run(request.body(body)?)?)
}

impl Process {
    /// Starts any program.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Ok(Self {
            child: command.spawn().with_context(|| format!("cannot start {}", command.get_program().display()))?,
            ready: Value::Null,
        })
    }

    /// Starts `amphora` with `--json`, and waits for its ready line.
    pub fn start(program: &Path, arguments: &[&str]) -> Result<Self> {
        let mut process = Self::spawn(command(program, arguments).arg("--json").stdout(Stdio::piped()))?;
        let (mut lines, (first, read)) = (process.lines()?, std::sync::mpsc::channel());
        std::thread::spawn(move || _ = first.send(lines.next()));
        let late = || format!("`amphora {}` was not ready after {PATIENCE:?}", arguments[0]);
        match read.recv_timeout(PATIENCE).with_context(late)?.transpose()? {
            Some(line) => process.ready = serde_json::from_str(&line)?,
            None => bail!("`amphora {}` ended with {} before it was ready", arguments[0], process.child.wait()?),
        }
        Ok(process)
    }

    /// Its standard output, if that is piped and has not been taken.
    pub fn lines(&mut self) -> Result<impl Iterator<Item = std::io::Result<String>> + use<>> {
        Ok(BufReader::new(self.child.stdout.take().context("the process has no output to read")?).lines())
    }

    /// The invite in its ready line.
    pub fn invite(&self) -> &str {
        self.ready["invite"].as_str().unwrap_or_default()
    }

    /// The URL of one of its gateways.
    pub fn url(&self, gateway: usize) -> &str {
        self.ready["http"][gateway].as_str().unwrap_or_default()
    }

    /// Calls its first gateway, and returns the status and the body.
    pub fn call(&self, method: &str, path: &str, body: &[u8]) -> Result<(u16, Vec<u8>)> {
        let mut response = request(method, &format!("{}{path}", self.url(0)), &[], body)?;
        Ok((response.status().as_u16(), response.body_mut().read_to_vec()?))
    }

    /// The JSON at a path of its first gateway, or null.
    pub fn json(&self, path: &str) -> Value {
        self.call("GET", path, &[]).ok().and_then(|(_, body)| serde_json::from_slice(&body).ok()).unwrap_or_default()
    }

    /// Sends it a signal, such as `TERM` or `STOP`.
    pub fn signal(&self, signal: &str) -> Result<()> {
        let sent =
            Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, signal, &self.child.id().to_string()]).status()?;
        ensure!(sent.success(), "cannot send SIG{signal}");
        Ok(())
    }

    /// Sends it a signal, and waits for it to end.
    pub fn stop(mut self, signal: &str) -> Result<ExitStatus> {
        self.signal(signal)?;
        wait_until("it exits", || !matches!(self.child.try_wait(), Ok(None)))?;
        Ok(self.child.wait()?)
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }
}

/// A figure of a process's memory in MiB: `VmRSS` for now, or `VmHWM` for its peak. Linux only.
pub fn memory(process: u32, field: &str) -> Result<f64> {
    let status =
        std::fs::read_to_string(format!("/proc/{process}/status")).context("measuring memory needs Linux's /proc")?;
    let kibibytes = status.lines().find_map(|line| {
        line.strip_prefix(field)?.trim_start_matches(':').split_whitespace().next()?.parse::<f64>().ok()
    });
    Ok(kibibytes.with_context(|| format!("/proc gives no {field}"))? / 1024.0)
}

/// The processor time that a process has used, in threads that have ended too, to the nearest 10 ms. Linux only.
pub fn processor_time(process: u32) -> Result<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat"))
        .context("measuring processor time needs Linux's /proc")?;
    // The command's name, which ends at the last bracket, may have spaces. Then come `utime` and `stime`, after eleven others.
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks: u64 = fields.skip(11).take(2).map(str::parse::<u64>).sum::<Result<_, _>>()?;
    Ok(Duration::from_millis(10 * ticks))
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A world of separate processes in a temporary folder.
pub struct ProcessWorld {
    /// Its first directory member.
    pub directory: Process,
    /// The `amphora` binary.
    pub program: std::path::PathBuf,
    /// Declared last, so that it outlives the process.
    pub folder: tempfile::TempDir,
}

impl ProcessWorld {
    /// Starts a directory with this world file and these further flags.
    pub fn start(program: &Path, world: &str, flags: &[&str]) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let path = |name: &str| folder.path().join(name).display().to_string();
        std::fs::write(path("world.toml"), world)?;
        let (data, file) = (path("directory"), path("world.toml"));
        let world = if world.is_empty() { &[][..] } else { &["--world", &file] };
        let directory = Process::start(program, &[&["directory", "--data", &data], world, flags].concat())?;
        Ok(Self { directory, program: program.into(), folder })
    }

    /// A path in its folder.
    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    /// Starts a peer with a gateway.
    pub fn peer(&self, flags: &[&str]) -> Result<Process> {
        Process::start(
            &self.program,
            &[&["peer", "--invite", self.directory.invite(), "--http", "127.0.0.1:0"], flags].concat(),
        )
    }

    /// Starts a further directory member.
    pub fn member(&self, name: &str, flags: &[&str]) -> Result<Process> {
        Process::start(
            &self.program,
            &[&["directory", "--data", &self.path(name), "--join", &self.path("directory/operator.token")], flags]
                .concat(),
        )
    }
}
