//! Nomad's game object, and how it is kept: the value as it is, and its dates as metadata.

use std::time::{Duration, SystemTime};

use amphora::{Info, Name, Node, Object, Put};
use base64::Engine;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::params;
use crate::problem::{Problem, Reply};

/// A number or a string. Real scripts send either for both.
#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "a number or a string")]
pub(crate) enum Scalar {
    #[schema(value_type = f64)]
    Number(serde_json::Number),
    Text(String),
}

impl Scalar {
    fn text(&self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Text(text) => text.clone(),
        }
    }

    fn seconds(&self, field: &str) -> Reply<i64> {
        let seconds = self.text().trim().parse::<f64>().ok().filter(|seconds| (0.0..1e15).contains(seconds));
        seconds
            .map(|seconds| seconds as i64)
            .ok_or_else(|| Problem::bad_request(format!("{field} must be a number of seconds, 0 or more")))
    }
}

/// An object, as a request gives it. Other fields are ignored.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(example = json!({ "id": "chest", "creationTime": 1_900_000_000, "ttl": 600, "value": "Z29sZA==" }))]
pub(crate) struct NomadPut {
    id: Scalar,
    /// Unix seconds. The default is now.
    creation_time: Option<Scalar>,
    /// Seconds that the object lives, from now or from `creationTime`, whichever is later.
    ttl: Scalar,
    /// Base64.
    value: Scalar,
    /// Unix seconds. The default is `creationTime`.
    last_modified: Option<Scalar>,
}

/// An object, as a reply gives it.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct NomadObject {
    id: String,
    creation_time: i64,
    /// `creationTime` plus the `ttl` that the request gave.
    ttl: i64,
    /// Padded standard base64.
    value: String,
    last_modified: i64,
}

pub(super) const PREFIX: &str = "/nomad";

pub(super) fn name_of(id: impl AsRef<[u8]>) -> Reply<Name> {
    if id.as_ref().is_empty() {
        return Err(Problem::bad_request("the id is empty"));
    }
    Ok(PREFIX.parse::<Name>()?.child(id)?)
}

pub(super) fn id_of(name: &Name) -> String {
    name.components().skip(1).map(|component| String::from_utf8_lossy(component.value)).collect::<Vec<_>>().join("/")
}

fn unix(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() as i64
}

/// `creationTime`, `ttl` and `lastModified` as a reply gives them. An object that came by another route has only its own times.
pub(super) fn dates(info: &Info) -> [i64; 3] {
    match info.metadata().as_chunks() {
        (&[created, ends, modified], []) => [created, ends, modified].map(i64::from_be_bytes),
        _ => [unix(info.written()), info.expires().map_or(0, unix), unix(info.written())],
    }
}

impl NomadPut {
    pub(super) fn name(&self) -> Reply<Name> {
        name_of(self.id.text())
    }

    pub(super) fn put(&self, node: &Node) -> Reply<Put> {
        let (now, ttl) = (unix(node.now()), self.ttl.seconds("ttl")?);
        let created = self.creation_time.as_ref().map_or(Ok(now), |time| time.seconds("creationTime"))?;
        let modified = self.last_modified.as_ref().map_or(Ok(created), |time| time.seconds("lastModified"))?;
        let lifetime = Duration::from_secs(((created - now).max(0) + ttl) as u64).max(Duration::from_micros(1));
        Ok(node
            .put(self.name()?, params::base64("value", &self.value.text())?)
            .ttl(lifetime)
            .metadata([created, created + ttl, modified].map(i64::to_be_bytes).concat()))
    }
}

impl From<Object> for NomadObject {
    fn from(object: Object) -> Self {
        let [creation_time, ttl, last_modified] = dates(object.info());
        Self {
            id: id_of(object.info().name()),
            creation_time,
            ttl,
            value: base64::prelude::BASE64_STANDARD.encode(object.value()),
            last_modified,
        }
    }
}
