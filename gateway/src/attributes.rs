//! An object's position, lifetime, metadata and owner, as a `PUT` gives them and a `GET` shows them.

use std::time::Duration;

use amphora::{Bytes, Error, Info, Name, Node, Position, Put};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::objects::PutQuery;
use crate::params;
use crate::problem::{Problem, Reply};

/// What is escaped in a header, so that its value can be pasted into a query.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// As long as an offline write itself waits for the world.
const OFFLINE_PATIENCE: Duration = Duration::from_secs(2);

/// What a write gives an object beside its value.
pub(crate) struct Attributes {
    at: Option<Position>,
    ttl: Option<Duration>,
    metadata: Option<Bytes>,
    owner: Option<String>,
}

/// The parameter's bytes, which need not be UTF-8.
fn metadata_in(uri: &Uri) -> Option<Bytes> {
    let escaped = uri.query()?.split('&').find_map(|pair| pair.strip_prefix("metadata="))?;
    Some(percent_decode_str(&escaped.replace('+', " ")).collect())
}

impl Attributes {
    /// Those that the request gives, and those of the present version that it asks to keep.
    pub(crate) async fn of(node: &Node, name: &Name, query: &PutQuery, uri: &Uri) -> Reply<Self> {
        let mut given = Self {
            at: query.at.as_deref().map(str::parse).transpose()?,
            ttl: query.ttl.map(params::ttl).transpose()?,
            metadata: query.metadata.as_ref().and_then(|_| metadata_in(uri)),
            owner: query.owner.clone(),
        };
        let kept: Vec<_> = query.keep.split(',').filter(|word| !word.is_empty()).collect();
        if let Some(word) = kept.iter().find(|word| !["at", "ttl", "metadata"].contains(word)) {
            return Err(Problem::bad_request(format!("bad query: keep takes at, ttl and metadata, not {word:?}")));
        }
        if kept.is_empty() {
            return Ok(given);
        }
        let read = node.get(name).safe().offline(query.offline);
        let present = match if query.offline { read.timeout(OFFLINE_PATIENCE) } else { read }.open().await {
            // The write is refused too, and says why in its own words.
            Err(Error::Forbidden(_)) => None,
            // The folder has never seen the object, so the queued write will not replace one.
            Err(Error::Unavailable(_)) if query.offline => None,
            found => found?,
        };
        let keeping = |word| present.as_ref().filter(|_| kept.contains(&word)).map(|found| found.info());
        given.at = given.at.or_else(|| keeping("at")?.position());
        given.metadata = given.metadata.or_else(|| Some(Bytes::copy_from_slice(keeping("metadata")?.metadata())));
        given.ttl = given.ttl.or_else(|| {
            let left = keeping("ttl")?.expires()?.duration_since(node.now());
            Some(left.unwrap_or_default().max(Duration::from_micros(1)))
        });
        Ok(given)
    }

    pub(crate) fn give(self, mut put: Put) -> Put {
        put = self.at.into_iter().fold(put, |put, at| put.at(at.x, at.y));
        put = self.ttl.into_iter().fold(put, Put::ttl);
        put = self.metadata.into_iter().fold(put, Put::metadata);
        self.owner.into_iter().fold(put, Put::owner)
    }
}

/// Adds a header for each attribute that the object has.
pub(crate) fn show(info: &Info, headers: &mut HeaderMap) {
    let escape = |bytes: &[u8]| (!bytes.is_empty()).then(|| percent_encode(bytes, ESCAPED).to_string());
    let attributes = [
        ("amphora-writer", escape(info.writer().as_bytes())),
        ("amphora-owner", info.owner().and_then(|owner| escape(owner.as_bytes()))),
        ("amphora-metadata", escape(info.metadata())),
        ("amphora-at", info.position().map(|at| at.to_string())),
        ("amphora-expires", info.expires().map(|time| params::unix_seconds(time).to_string())),
    ];
    for (name, value) in attributes {
        headers
            .extend(value.and_then(|value| Some((HeaderName::from_static(name), HeaderValue::try_from(value).ok()?))));
    }
}
