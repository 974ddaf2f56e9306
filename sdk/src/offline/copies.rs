//! The newest version that a node has seen of each of its player's objects.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Name, NameKey, Record, Result, Version, VersionParts, WorldTime, wire};
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;

use super::journal::{COPY, Journal};
use crate::plan::{name_of, value_of};

/// The largest value that is kept or queued.
pub(crate) const VALUE_BYTES: usize = 64 << 20;
const BYTES: usize = 512 << 20;

#[derive(Clone)]
pub(crate) struct Copies {
    session: Arc<Session>,
    journal: Arc<Journal>,
    /// What they take. Held while one changes.
    bytes: Arc<Mutex<usize>>,
}

fn key(name: &Name) -> Vec<u8> {
    [&[COPY], name.as_key()].concat()
}

fn version(copy: &wire::KeptCopy) -> Version {
    copy.header.as_ref().and_then(|header| header.version).unwrap_or_default().into()
}

/// An object as a write leaves it.
pub(super) fn after(write: &wire::Write, version: Version, writer: &str, now: WorldTime) -> wire::KeptCopy {
    let value = value_of(write).cloned();
    let header = wire::Header {
        version: Some(version.into()),
        writer: writer.into(),
        deleted: value.is_none(),
        ..Default::default()
    };
    let wire::Value { content, size, ttl, position, metadata, owner, .. } = value.unwrap_or_default();
    let expires = if ttl == 0 { 0 } else { (now + Duration::from_micros(ttl)).to_end() };
    let header = wire::Header { size, expires, position, metadata, owner: owner.unwrap_or_default(), ..header };
    wire::KeptCopy { header: Some(header), value: content }
}

impl Copies {
    /// It blocks.
    pub(super) fn open(session: Arc<Session>, journal: Arc<Journal>) -> Result<Self> {
        let bytes = journal.keys(&[COPY], &[COPY + 1])?.iter().map(|(_, length)| length).sum();
        Ok(Self { session, journal, bytes: Arc::new(Mutex::new(bytes)) })
    }

    /// Whether a name is under one of the player's prefixes, or its object has the player as `owner`.
    pub(crate) fn is_own(&self, name: &Name, owner: &str) -> bool {
        let player = &self.session.certificate().player;
        owner == player || self.session.world().rules().owners(name).any(|other| other == player.as_bytes())
    }

    pub(super) async fn get(&self, name: &Name) -> Result<Option<wire::KeptCopy>> {
        let (journal, key) = (self.journal.clone(), key(name));
        self.session.tasks().blocking(move || journal.get(&key)).await?
    }

    /// The value of this very version.
    pub(crate) async fn value_of(&self, record: &Record) -> Option<Bytes> {
        self.get(record.name()).await.ok()?.filter(|copy| version(copy) == record.version()).map(|copy| copy.value)
    }

    /// Notes what a read has found. One that was `settled` at some time also replaces a higher version from before that, which a restore has undone.
    pub(crate) async fn note_read(&self, record: &Record, value: Bytes, settled: Option<WorldTime>) {
        let header = wire::Header { writer: record.writer().into(), ..record.header().clone() };
        self.note(record.name(), wire::KeptCopy { header: Some(header), value }, settled).await;
    }

    /// Notes that a name had no object at this version.
    pub(crate) async fn note_absence(&self, name: &Name, version: Version) {
        let header = wire::Header { version: Some(version.into()), deleted: true, ..Default::default() };
        self.note(name, wire::KeptCopy { header: Some(header), value: Bytes::new() }, None).await;
    }

    pub(crate) async fn note_writes(&self, writes: Vec<wire::Write>, versions: &BTreeMap<Name, Version>) {
        for (write, name) in writes.iter().filter_map(|write| Some((write, name_of(write).ok()?))) {
            if let Some(version) = versions.get(&name) {
                self.note(&name, after(write, *version, &self.session.certificate().player, version.time()), None)
                    .await;
            }
        }
    }

    /// A copy that cannot be kept does not fail the call that brought it.
    async fn note(&self, name: &Name, copy: wire::KeptCopy, settled: Option<WorldTime>) {
        let (copies, owned) = (self.clone(), name.clone());
        if let Ok(Err(error)) = self.session.tasks().blocking(move || copies.keep(&owned, &copy, settled)).await {
            tracing::warn!("{name} will not be there offline: {error}");
        }
    }

    fn keep(&self, name: &Name, copy: &wire::KeptCopy, settled: Option<WorldTime>) -> Result<()> {
        let (mut bytes, header) = (self.bytes.lock(), copy.header.clone().unwrap_or_default());
        let old = self.journal.get::<wire::KeptCopy>(&key(name))?;
        let is_news = |old: &wire::KeptCopy| {
            version(old) < version(copy) || (version(old) != version(copy) && Some(version(old).time()) < settled)
        };
        if !old.as_ref().map_or_else(|| self.is_own(name, &header.owner), is_news) {
            return Ok(());
        }
        // Better none than one that is known to be old.
        let others = bytes.saturating_sub(old.map_or(0, |old| old.encoded_len()));
        let fits = copy.value.len() as u64 == header.size
            && copy.value.len() <= VALUE_BYTES
            && others + copy.encoded_len() <= BYTES;
        self.journal.write(&[if fits { self.journal.row(key(name), copy)? } else { (key(name), None) }], false)?;
        *bytes = others + if fits { copy.encoded_len() } else { 0 };
        Ok(())
    }
}
