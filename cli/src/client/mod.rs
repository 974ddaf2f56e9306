//! The commands that talk to a node's HTTP address.

mod saves;
mod trades;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use amphora::hooks::Draft;
use amphora::{Name, limits};
use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::http::{Method, Request, Response, StatusCode};
use ureq::{Agent, AsSendBody, Body, SendBody};

use crate::arguments::{Client, Put, Selection, Target};

/// Longer than the node's own deadline, so that its error is the one shown.
const PATIENCE: Duration = Duration::from_secs(60);
/// How often the node is asked how much of a value has arrived.
const PROGRESS: Duration = Duration::from_millis(250);

type Pairs<'a> = &'a [(&'a str, Option<String>)];

impl Target {
    /// Sends a request, and turns a problem into an error.
    fn send(
        &self,
        method: Method,
        path: &str,
        query: Pairs<'_>,
        headers: Pairs<'_>,
        body: impl AsSendBody,
    ) -> Result<Response<Body>> {
        let pair = |key, value| format!("{key}={}", utf8_percent_encode(value, NON_ALPHANUMERIC));
        let query: Vec<_> = query.iter().filter_map(|(key, value)| Some(pair(key, value.as_ref()?))).collect();
        let base = if self.url.contains("://") { self.url.clone() } else { format!("http://{}", self.url) };
        let bearer = [("authorization", self.http_token.as_ref().map(|token| format!("Bearer {token}")))];
        let request =
            Request::builder().method(method).uri(format!("{}{path}?{}", base.trim_end_matches('/'), query.join("&")));
        let request = headers
            .iter()
            .chain(&bearer)
            .filter_map(|(name, value)| Some((*name, value.as_ref()?)))
            .fold(request, |request, (name, value)| request.header(name, value));
        // A large value takes as long as it takes, so `put` asks the node meanwhile whether it is there.
        let patience = (request.method_ref() != Some(&Method::PUT)).then_some(PATIENCE);
        let request = request.body(body).with_context(|| format!("bad --url {:?}, or a bad header value", self.url))?;
        let agent: Agent = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_connect(Some(PATIENCE / 6))
            .timeout_recv_response(patience)
            .build()
            .into();
        let mut response = agent.run(request).with_context(|| {
            format!("no answer from {base}; start a node with `amphora dev`, or give its address with --url")
        })?;
        if !response.status().is_success() {
            let problem = json(&mut response).unwrap_or_default();
            match (problem["detail"].as_str(), problem["code"].as_str()) {
                (Some(detail), _) if detail.contains("Bearer") => {
                    bail!("{base} needs its token; give it with --http-token")
                }
                (Some(detail), Some(code)) => bail!("{detail} ({code})"),
                _ => bail!("{base} answered {}, and does not seem to be an Amphora node", response.status()),
            }
        }
        if response.status() == StatusCode::ACCEPTED {
            eprintln!("The write waits in the node's queue.");
        } else if response.headers().get("amphora-source").is_some_and(|source| source == "offline") {
            eprintln!("This is from the node's folder; the world may have a newer version.");
        }
        Ok(response)
    }
}

fn json(response: &mut Response<Body>) -> Result<Value> {
    serde_json::from_slice(&response.body_mut().with_config().read_to_vec()?).context("the node's answer is not JSON")
}

fn object(name: &str) -> Result<String> {
    Ok(format!("/v1/objects{}", name.parse::<Name>()?))
}

fn offline_flag(offline: bool) -> (&'static str, Option<String>) {
    ("offline", offline.then(|| "true".into()))
}

fn if_match(version: Option<String>) -> (&'static str, Option<String>) {
    ("if-match", version.map(|version| format!("\"{version}\"")))
}

/// Drawn only on a terminal, and only for a value that takes a while.
fn progress(size: Option<u64>) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {eta}")?;
    Ok(match size {
        Some(size) if size > 1 << 18 => ProgressBar::new(size).with_style(style),
        _ => ProgressBar::hidden(),
    })
}

pub(crate) fn run(command: Client) -> Result<()> {
    match command {
        Client::Put(options) => put(options),
        Client::Get { name, output, mode, version, offline, target } => {
            let query = [("mode", Some(mode)), ("version", version), offline_flag(offline)];
            get(target.send(Method::GET, &object(&name)?, &query, &[], ())?, output.as_deref())
        }
        Client::History { name, json, target } => saves::history(&target, &name, json),
        Client::Restore { name, version, if_version, target } => saves::restore(&target, &name, version, if_version),
        Client::Queue { retry: Some(id), target, .. } => {
            target.send(Method::POST, &format!("/v1/queue/{id}/retry"), &[], &[], "").map(drop)
        }
        Client::Queue { discard: Some(id), target, .. } => {
            target.send(Method::DELETE, &format!("/v1/queue/{id}"), &[], &[], ()).map(drop)
        }
        Client::Queue { json, target, .. } => saves::queue(&target, json),
        Client::Offer(command) => trades::run(command),
        Client::Rm { name, mode, if_version, offline, target } => {
            let query = [("mode", Some(mode)), offline_flag(offline)];
            target.send(Method::DELETE, &object(&name)?, &query, &[if_match(if_version)], ()).map(drop)
        }
        Client::Ls { selection, offline } => list(&selection, offline),
        Client::Watch { selection, rate } => watch(&selection, rate),
        Client::Status { json: as_json, target } => {
            let (status, mut out) = (json(&mut target.send(Method::GET, "/v1/status", &[], &[], ())?)?, io::stdout());
            if as_json {
                return Ok(writeln!(out, "{status}")?);
            }
            Ok(status.as_object().into_iter().flatten().try_for_each(|(key, value)| describe(&mut out, key, value))?)
        }
    }
}

fn put(options: Put) -> Result<()> {
    let (path, mut headers) = (
        object(&options.name)?,
        vec![if_match(options.if_version), ("if-none-match", options.if_absent.then(|| "*".into()))],
    );
    let (mut reader, size): (Box<dyn io::Read + Send>, _) = match (options.value, &options.file) {
        (Some(value), _) => (Box::new(io::Cursor::new(value.clone())), Some(value.len() as u64)),
        (None, Some(path)) => {
            let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
            let metadata = file.metadata()?;
            anyhow::ensure!(!metadata.is_dir(), "{} is a folder; pack it into one file first", path.display());
            (Box::new(file), metadata.is_file().then_some(metadata.len()))
        }
        (None, None) => (Box::new(io::stdin()), None),
    };
    anyhow::ensure!(
        size.is_none_or(|size| size <= limits::VALUE_BYTES),
        "the value is past the limit of {} bytes (4 GiB)",
        limits::VALUE_BYTES
    );
    // The node may refuse at once, and its reason is lost if the value is still being sent.
    headers.extend([
        ("content-length", size.map(|size| size.to_string())),
        ("expect", size.is_none_or(|size| size > 1 << 16).then(|| "100-continue".into())),
    ]);
    let unsaid =
        [("at", options.at.is_none()), ("ttl", options.ttl.is_none()), ("metadata", options.metadata.is_none())];
    let kept: Vec<_> = unsaid.into_iter().filter_map(|(word, is_kept)| is_kept.then_some(word)).collect();
    let query = [
        ("mode", Some(options.mode)),
        ("ttl", options.ttl.and_then(|ttl| Some(ttl.0?.to_string()))),
        ("at", options.at.and_then(|at| Some(at.0?.to_string()))),
        ("metadata", options.metadata),
        ("owner", options.owner),
        ("keep", (!options.if_absent).then(|| kept.join(","))),
        offline_flag(options.offline),
    ];
    let (target, (done, outcome)) = (options.target.clone(), mpsc::channel());
    std::thread::spawn(move || {
        done.send(target.send(Method::PUT, &path, &query, &headers, SendBody::from_reader(&mut reader)))
    });
    let bar = progress(size)?;
    let sent = follow_upload(&options.target, &options.name.parse()?, &bar, &outcome);
    bar.finish_and_clear();
    Ok(writeln!(io::stdout(), "{}", plain(&json(&mut sent?)?["version"]))?)
}

/// Waits for a write's outcome. The bar shows what holders have, and not what the node has read, which may be minutes ahead.
fn follow_upload<T>(target: &Target, name: &Name, bar: &ProgressBar, outcome: &mpsc::Receiver<Result<T>>) -> Result<T> {
    loop {
        match outcome.recv_timeout(PROGRESS) {
            Err(RecvTimeoutError::Timeout) => {}
            ended => return ended?,
        }
        let status = match target.send(Method::GET, "/v1/status", &[], &[], ()).and_then(|mut status| json(&mut status))
        {
            Ok(status) => status,
            // A node that is stopping takes no new request, but may yet answer this one.
            Err(gone) => return outcome.recv_timeout(PATIENCE / 12).unwrap_or(Err(gone)),
        };
        let own = status["uploads"].as_array().into_iter().flatten().rfind(|upload| upload["name"] == name.to_string());
        own.and_then(|upload| upload["arrived"].as_u64()).into_iter().for_each(|arrived| bar.set_position(arrived));
    }
}

fn get(response: Response<Body>, output: Option<&Path>) -> Result<()> {
    let bar = progress(response.body().content_length())?;
    let mut value = bar.wrap_read(response.into_body().into_reader());
    let copied = match output {
        None => io::copy(&mut value, &mut io::stdout().lock()).map(drop),
        // A download that breaks off leaves the file that was there.
        Some(path) => Draft::shared(path).and_then(|(draft, mut file)| {
            io::copy(&mut value, &mut file)?;
            file.sync_all()?;
            drop(file);
            draft.publish()
        }),
    };
    bar.finish_and_clear();
    copied.with_context(|| {
        format!(
            "cannot copy the value to {}",
            output.map_or("standard output".into(), |path| path.display().to_string())
        )
    })
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.chars().filter(|c| !c.is_control()).collect(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(","),
        Value::Number(number) => {
            number.as_f64().filter(|_| number.is_f64()).map_or(number.to_string(), |number| number.to_string())
        }
        other => other.to_string(),
    }
}

/// A field of the status. Rates get a line for each purpose.
fn describe(out: &mut impl Write, key: &str, value: &Value) -> io::Result<()> {
    match value.as_object().filter(|_| key == "bytes_per_second") {
        Some(purposes) => purposes.iter().try_for_each(|(purpose, flow)| {
            writeln!(out, "{purpose:15} {} B/s sent, {} B/s received", flow["sent"], flow["received"])
        }),
        None => writeln!(out, "{key:15} {}", plain(value)),
    }
}

fn row(object: &Value) -> String {
    ["name", "size", "at", "writer"].map(|field| plain(&object[field])).join("\t")
}

impl Selection {
    fn query(&self) -> Vec<(&'static str, Option<String>)> {
        vec![
            ("prefix", Some(self.prefix.clone())),
            ("near", self.near.map(|near| near.to_string())),
            ("radius", self.radius.map(|radius| radius.to_string())),
        ]
    }
}

fn list(selection: &Selection, offline: bool) -> Result<()> {
    let mut cursor = None;
    loop {
        let paging = vec![("limit", Some(limits::PAGE.to_string())), ("cursor", cursor), offline_flag(offline)];
        let query = [selection.query(), paging].concat();
        let page = json(&mut selection.target.send(Method::GET, "/v1/objects", &query, &[], ())?)?;
        for object in page["objects"].as_array().into_iter().flatten() {
            writeln!(io::stdout(), "{}", if selection.json { object.to_string() } else { row(object) })?;
        }
        cursor = page["cursor"].as_str().map(Into::into);
        if cursor.is_none() {
            return Ok(());
        }
    }
}

fn watch(selection: &Selection, rate: Option<f64>) -> Result<()> {
    let query = [selection.query(), vec![("rate", rate.map(|rate| rate.to_string()))]].concat();
    let (response, mut event) = (selection.target.send(Method::GET, "/v1/watch", &query, &[], ())?, String::new());
    for line in BufReader::new(response.into_body().into_reader()).lines() {
        match line.context("the node broke off the watch")?.split_once(':') {
            Some(("event", name)) => event = name.trim().into(),
            Some(("data", data)) => {
                let mut data: serde_json::Map<_, _> = serde_json::from_str(data)?;
                data.insert("event".into(), event.clone().into());
                let data = Value::Object(data);
                match &event[..] {
                    _ if selection.json => writeln!(io::stdout(), "{data}"),
                    "put" => writeln!(io::stdout(), "put\t{}", row(&data)),
                    "remove" => writeln!(io::stdout(), "remove\t{}", plain(&data["name"])),
                    _ => writeln!(io::stdout(), "{event}"),
                }?;
                anyhow::ensure!(event != "dismissed", "the world has shut the node out: {}", plain(&data["why"]));
            }
            _ => {}
        }
    }
    bail!("the node has stopped")
}
