//! What a node has learnt of one name, and what that makes of its copy. This only decides.

use std::time::Duration;

use amphora_proto::{Error, Name, NameKey, Record, Version, VersionParts, WorldTime, wire};
use bytes::Bytes;

use crate::plan::value_of;

pub(crate) struct Sighting {
    pub(super) name: Name,
    header: wire::Header,
    /// In the clear; none if it did not come with the version.
    value: Option<Bytes>,
    /// Whether the game has been given the version.
    shown: bool,
    /// When a safe read found it. It then replaces a higher version from before that, which a restore has undone.
    settled: Option<WorldTime>,
}

pub(super) fn version_of(copy: &wire::KeptCopy) -> Version {
    copy.header.as_ref().and_then(|header| header.version).unwrap_or_default().into()
}

/// An object as a write leaves it, if that is made at `now`.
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
    wire::KeptCopy { header: Some(header), value: content, ..Default::default() }
}

impl Sighting {
    pub(crate) fn of_header(name: &Name, header: wire::Header, value: Option<Bytes>) -> Self {
        let value = value.or_else(|| header.deleted.then(Bytes::new));
        Self { name: name.detached(), header, value, shown: true, settled: None }
    }

    pub(crate) fn of(record: &Record, value: Option<Bytes>) -> Self {
        let header = wire::Header { writer: record.writer().into(), ..record.header().clone() };
        Self::of_header(record.name(), header, value)
    }

    /// That a name had no object at this version.
    pub(crate) fn of_absence(name: &Name, version: Version) -> Self {
        Self::of_header(name, wire::Header { version: Some(version.into()), deleted: true, ..Default::default() }, None)
    }

    /// A plain write of this node's. Its value is left out if it was too large to gather.
    pub(crate) fn of_write(name: &Name, write: &wire::Write, version: Version, writer: &str) -> Self {
        let wire::KeptCopy { header, value, .. } = after(write, version, writer, version.time());
        let header = header.unwrap_or_default();
        let value = Some(value).filter(|value| value.len() as u64 == header.size);
        Self::of_header(name, header, value)
    }

    /// The version that a write met, if it was `asked` for and refused over that. The game has not seen what that version holds.
    pub(crate) fn of_refusal(refusal: &Error, asked: WorldTime) -> Option<Self> {
        let Error::Conflict { name, current, .. } = refusal else { return None };
        let header = |version: Version| wire::Header { version: Some(version.into()), ..Default::default() };
        let absence = || Self::of_absence(name, Version::new(asked, 0));
        Some(current.map_or_else(absence, |current| Self::of_header(name, header(current), None)).unshown())
    }

    pub(crate) fn unshown(self) -> Self {
        Self { shown: false, ..self }
    }

    pub(crate) fn settled(self, settled: Option<WorldTime>) -> Self {
        Self { settled, ..self }
    }

    pub(super) fn owner(&self) -> &str {
        &self.header.owner
    }

    /// The copy that follows from the one that there is; none if that stays.
    pub(super) fn applied_to(self, old: Option<&wire::KeptCopy>) -> Option<wire::KeptCopy> {
        let Self { header, value, shown: is_shown, settled, .. } = self;
        let (version, hollow) = (Version::from(header.version.unwrap_or_default()), value.is_none());
        let new = wire::KeptCopy { header: Some(header), value: value.unwrap_or_default(), hollow, shown: None };
        let Some(old) = old else { return is_shown.then_some(new) };
        let (kept, shown) = (version_of(old), old.shown.map_or(version_of(old), Version::from));
        let is_news = kept < version || (kept != version && Some(kept.time()) < settled);
        let shown = match is_shown {
            true if is_news => version,
            true => shown.max(version),
            false => shown,
        };
        let fills =
            kept == version && old.hollow && new.header.as_ref().is_some_and(|header| !header.writer.is_empty());
        let copy = if is_news || fills { new } else { old.clone() };
        let copy = wire::KeptCopy { shown: (shown != version_of(&copy)).then(|| shown.into()), ..copy };
        (copy != *old).then_some(copy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(time: u64, value: Option<&'static str>) -> Sighting {
        let version = Some(Version::new(WorldTime(time), 1).into());
        let header = wire::Header { version, writer: "ada".into(), ..Default::default() };
        Sighting::of_header(&Name::root(), header, value.map(Bytes::from))
    }

    #[test]
    fn a_copy_follows_the_newest_version_and_remembers_the_last_that_the_game_was_given() {
        assert!(seen(1, Some("a")).unshown().applied_to(None).is_none());
        let first = seen(1, Some("a")).applied_to(None).unwrap();
        let heard = seen(3, None).unshown().applied_to(Some(&first)).unwrap();
        assert!(heard.hollow && heard.value.is_empty() && heard.shown.unwrap().time == 1);
        let fetched = seen(3, Some("c")).unshown().applied_to(Some(&heard)).unwrap();
        assert!(!fetched.hollow && fetched.value == "c" && fetched.shown.unwrap().time == 1);
        let listed = seen(3, None).applied_to(Some(&fetched)).unwrap();
        assert!(listed.value == "c" && listed.shown.is_none());
        assert!(seen(2, Some("b")).applied_to(Some(&listed)).is_none());
        assert_eq!(seen(2, Some("b")).settled(Some(WorldTime(4))).applied_to(Some(&listed)).unwrap().value, "b");
    }
}
