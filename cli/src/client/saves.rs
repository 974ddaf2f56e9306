//! `history`, `restore` and `queue`.

use std::io::{self, Write};

use amphora::Name;
use anyhow::Result;
use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use ureq::http::Method;

use super::{if_match, json, plain};
use crate::arguments::Target;

fn path(name: &str) -> Result<String> {
    Ok(format!("/v1/history{}", name.parse::<Name>()?))
}

fn moment(seconds: &Value) -> String {
    seconds
        .as_i64()
        .and_then(|seconds| OffsetDateTime::from_unix_timestamp(seconds).ok()?.format(&Rfc3339).ok())
        .unwrap_or_default()
}

fn print(target: &Target, path: &str, list: &str, as_json: bool, row: fn(&Value) -> [String; 4]) -> Result<()> {
    let reply = json(&mut target.send(Method::GET, path, &[], &[], ())?)?;
    let mut lines = reply[list]
        .as_array()
        .into_iter()
        .flatten()
        .map(|item| if as_json { item.to_string() } else { row(item).join("\t") });
    Ok(lines.try_for_each(|line| writeln!(io::stdout(), "{line}"))?)
}

pub(super) fn history(target: &Target, name: &str, as_json: bool) -> Result<()> {
    print(target, &path(name)?, "versions", as_json, |revision| {
        let size = if revision["deleted"] == true { "deleted".into() } else { plain(&revision["size"]) };
        [plain(&revision["version"]), moment(&revision["time"]), size, plain(&revision["writer"])]
    })
}

pub(super) fn restore(target: &Target, name: &str, version: String, current: Option<String>) -> Result<()> {
    let mut written =
        target.send(Method::POST, &path(name)?, &[("version", Some(version))], &[if_match(current)], "")?;
    Ok(writeln!(io::stdout(), "{}", plain(&json(&mut written)?["version"]))?)
}

pub(super) fn queue(target: &Target, as_json: bool) -> Result<()> {
    print(target, "/v1/queue", "queue", as_json, |queued| {
        let names = queued["writes"].as_array().into_iter().flatten().map(|write| write["name"].clone()).collect();
        let state = match (&queued["conflict"], &queued["error"]["detail"]) {
            (Value::Null, Value::Null) => "waiting".into(),
            (Value::Null, why) => format!("refused: {}", plain(why)),
            (conflict, _) => {
                format!("conflict: expected {}, met {}", plain(&conflict["expected"]), plain(&conflict["current"]))
            }
        };
        [plain(&queued["id"]), moment(&queued["time"]), plain(&names), state]
    })
}
