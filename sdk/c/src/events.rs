//! Events, and the memory that they point to.

use std::collections::HashMap;
use std::time::SystemTime;

use amphora::polled::{Id, Polled, Reply};
use amphora::{Bytes, Change, Dismissal, Error, Event, Info, Name, Version};

use crate::boundary::Failure;
use crate::details::Details;
use crate::types::*;

/// What the last event points to.
#[derive(Default)]
pub(crate) struct Lent {
    bytes: Vec<Bytes>,
    objects: Vec<AmphoraObject>,
    pub(crate) details: Details,
    /// The names of writes under way, which their results do not repeat.
    writing: HashMap<Id, Name>,
}

// SAFETY: its pointers lead into memory that it owns, which moves with it and is never written.
unsafe impl Send for Lent {}

pub(crate) fn unix_ms(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |time| time.as_millis() as u64)
}

impl Lent {
    pub(crate) fn expect(&mut self, write: Id, name: Name) {
        self.writing.insert(write, name);
    }

    pub(crate) fn name_of(&self, write: Id) -> Option<&Name> {
        self.writing.get(&write)
    }

    /// Frees what the last event pointed to.
    pub(crate) fn recall(&mut self) {
        self.bytes.clear();
        self.details = Details::default();
    }

    fn lend(&mut self, bytes: impl Into<Bytes>) -> AmphoraBytes {
        let bytes = bytes.into();
        let lent = AmphoraBytes::from(&bytes[..]);
        self.bytes.push(bytes);
        lent
    }

    fn version_of(&mut self, name: &Name, version: Option<Version>) -> AmphoraObject {
        AmphoraObject {
            name: self.lend(name.to_string()),
            version: self.lend(version.map(|version| version.to_string()).unwrap_or_default()),
            ..Default::default()
        }
    }

    fn object(&mut self, info: &Info, value: Option<Bytes>) -> AmphoraObject {
        let at = info.position().unwrap_or_default();

        AmphoraObject {
            has_value: value.is_some().into(),
            value: self.lend(value.unwrap_or_default()),
            metadata: self.lend(info.metadata().to_vec()),
            writer: self.lend(info.writer().to_string()),
            owner: self.lend(info.owner().unwrap_or_default().to_string()),
            x: at.x,
            y: at.y,
            size: info.size(),
            written_ms: unix_ms(info.written()),
            expires_ms: info.expires().map_or(0, unix_ms),
            has_position: info.position().is_some().into(),
            ..self.version_of(info.name(), Some(info.version()))
        }
    }

    fn result(&mut self, event: &mut AmphoraEvent, result: amphora::Result<Reply>) -> Vec<AmphoraObject> {
        let written_name = self.writing.remove(&Id(event.id));
        self.details = result.as_ref().map(Details::of).unwrap_or_default();
        match result {
            Ok(Reply::Written(written)) => {
                (event.durable, event.kept) = (written.durable.into(), written.kept.into());
                vec![self.version_of(&written_name.unwrap_or_default(), Some(written.version))]
            }
            Ok(Reply::Committed(committed)) => {
                let is_made = committed.queued.is_none().into();
                (event.durable, event.kept) = (is_made, is_made);
                committed.versions.iter().map(|(name, version)| self.version_of(name, Some(*version))).collect()
            }
            Ok(Reply::Object(Some(object))) => vec![self.object(object.info(), Some(object.value()))],
            Ok(Reply::Download(Some(value))) => vec![self.object(value.info(), None)],
            Ok(Reply::Bytes(bytes)) => {
                vec![AmphoraObject { has_value: 1, value: self.lend(bytes), ..Default::default() }]
            }
            Ok(Reply::Page(page)) => {
                event.cursor = self.lend(page.cursor.unwrap_or_default());
                page.objects.iter().map(|info| self.object(info, None)).collect()
            }
            Ok(_) => Vec::new(),
            Err(error) => {
                let conflict = if let Error::Conflict { name, current, .. } = &error {
                    Some(self.version_of(name, *current))
                } else {
                    None
                };
                let Failure(code, message) = error.into();
                (event.code, event.message) = (code, self.lend(message));
                conflict.into_iter().collect()
            }
        }
    }

    /// None for what this version of the ABI has no kind for.
    pub(crate) fn event(&mut self, polled: Polled) -> Option<AmphoraEvent> {
        let mut event = AmphoraEvent::default();
        (event.kind, event.id) = match &polled {
            Polled::Joined(_) => (AMPHORA_EVENT_JOINED, 0),
            Polled::Done { id, .. } => (AMPHORA_EVENT_DONE, id.0),
            Polled::Change { watch, change: Change::Put { .. }, .. } => (AMPHORA_EVENT_PUT, watch.0),
            Polled::Change { watch, change: Change::Remove { .. }, .. } => (AMPHORA_EVENT_REMOVE, watch.0),
            Polled::Change { watch, change: Change::Synced, .. } => (AMPHORA_EVENT_SYNCED, watch.0),
            Polled::Change { watch, change: Change::Reset, .. } => (AMPHORA_EVENT_RESET, watch.0),
            Polled::Event(Event::GroupChanged(group)) => (AMPHORA_EVENT_GROUP_CHANGED, *group),
            Polled::Event(Event::Promoted) => (AMPHORA_EVENT_PROMOTED, 0),
            Polled::Event(Event::Demoted) => (AMPHORA_EVENT_DEMOTED, 0),
            Polled::Event(Event::ContactLost) => (AMPHORA_EVENT_CONTACT_LOST, 0),
            Polled::Event(Event::ContactRegained) => (AMPHORA_EVENT_CONTACT_REGAINED, 0),
            Polled::Event(Event::TicketNeeded) => (AMPHORA_EVENT_TICKET_NEEDED, 0),
            Polled::Event(Event::QueueStuck) => (AMPHORA_EVENT_QUEUE_STUCK, 0),
            Polled::Event(Event::Dismissed(Dismissal::Banned)) => (AMPHORA_EVENT_BANNED, 0),
            Polled::Event(Event::Dismissed(Dismissal::Released)) => (AMPHORA_EVENT_RELEASED, 0),
            Polled::Event(Event::Dismissed(Dismissal::Erased)) => (AMPHORA_EVENT_ERASED, 0),
            Polled::Event(Event::Dismissed(_)) => (AMPHORA_EVENT_REFUSED, 0),
            Polled::Left => (AMPHORA_EVENT_LEFT, 0),
            _ => return None,
        };
        self.objects = match polled {
            Polled::Joined(result) => self.result(&mut event, result.map(Into::into)),
            Polled::Done { result, .. } => self.result(&mut event, result),
            Polled::Change { change: Change::Put { info, value, .. }, .. } => vec![self.object(&info, value)],
            Polled::Change { change: Change::Remove { name, version, .. }, .. } => {
                vec![self.version_of(&name, Some(version))]
            }
            _ => Vec::new(),
        };
        Some(AmphoraEvent { objects: self.objects.as_ptr(), object_count: self.objects.len(), ..event })
    }
}
