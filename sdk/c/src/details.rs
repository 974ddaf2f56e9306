//! What a call gave that an event has no field for.

use amphora::polled::Reply;
use amphora::{Bytes, Error, PlannedWrite, Source, WriteKind};

use crate::boundary::{Failure, given};
use crate::events::unix_ms;
use crate::nodes::with_node;
use crate::types::*;

/// One version in an object's history.
#[repr(C)]
pub struct AmphoraRevision {
    /// For `amphora_get_version` and `amphora_restore`.
    pub version: AmphoraBytes,
    /// The player who wrote it.
    pub writer: AmphoraBytes,
    /// When, in Unix milliseconds of world time.
    pub written_ms: u64,
    /// The length of its value.
    pub size: u64,
    /// Whether it is a deletion.
    pub deleted: u32,
    /// Zero.
    pub reserved: [u32; 7],
}

/// One write of an offer, or one that waits in the queue.
#[repr(C)]
pub struct AmphoraPlanned {
    /// What it does, and on what condition.
    pub write: AmphoraWrite,
    /// The length of its value.
    pub size: u64,
    /// Not for a value that is over 16 KiB or another player's secret.
    pub has_value: u32,
    /// Zero.
    pub reserved: [u32; 7],
}

/// Writes that their maker has signed, and that one other player may commit with the rights of both.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct AmphoraOffer {
    /// What to pass to that player.
    pub text: AmphoraBytes,
    /// The player who made it.
    pub from: AmphoraBytes,
    /// The player who may accept it.
    pub to: AmphoraBytes,
    /// When it lapses, in Unix milliseconds of world time.
    pub expires_ms: u64,
    /// All that it does. Show these before accepting.
    pub writes: *const AmphoraPlanned,
    /// How many.
    pub write_count: usize,
    /// Zero.
    pub reserved: [u64; 4],
}

/// A write, or a transaction, that waits in the node's folder.
#[repr(C)]
pub struct AmphoraQueued {
    /// For `amphora_retry` and `amphora_discard`.
    pub id: u64,
    /// When the game made it, in Unix milliseconds.
    pub written_ms: u64,
    /// The version that stands in for those which it is yet to make.
    pub version: AmphoraBytes,
    /// What it does, with the versions that it expects.
    pub writes: *const AmphoraPlanned,
    /// How many.
    pub write_count: usize,
    /// Why it is stuck, for people.
    pub message: AmphoraBytes,
    /// For `AMPHORA_CONFLICT`, the object whose condition failed.
    pub conflict_name: AmphoraBytes,
    /// The version that it met; none if the object did not exist.
    pub conflict_version: AmphoraBytes,
    /// `AMPHORA_OK` while it only waits, or why it is stuck.
    pub code: u32,
    /// Zero.
    pub reserved: [u32; 7],
}

/// More about the event that was last polled. What it points to lasts as long as that.
#[repr(C)]
#[derive(Default)]
pub struct AmphoraDetails {
    /// From `amphora_history`, newest first.
    pub revisions: *const AmphoraRevision,
    /// How many.
    pub revision_count: usize,
    /// From `amphora_queue`, oldest first.
    pub queue: *const AmphoraQueued,
    /// How many.
    pub queue_count: usize,
    /// From `amphora_offer` and `amphora_inspect_offer`.
    pub offer: AmphoraOffer,
    /// For a write that waits in the queue, its id there; otherwise 0. Its versions are stand-ins, which later offline writes may name in their conditions.
    pub queued: u64,
    /// Whether a read or a list answered from the node's folder.
    pub offline: u32,
    /// Zero.
    pub reserved: [u32; 15],
}

/// What an `AmphoraDetails` points to.
#[derive(Default)]
pub(crate) struct Details {
    bytes: Vec<Bytes>,
    plans: Vec<Vec<AmphoraPlanned>>,
    revisions: Vec<AmphoraRevision>,
    queue: Vec<AmphoraQueued>,
    offer: AmphoraOffer,
    queued: Option<u64>,
    source: Option<Source>,
}

impl Details {
    pub(crate) fn of(reply: &Reply) -> Self {
        let mut details = Self::default();
        match reply {
            Reply::Written(written) => details.queued = written.queued,
            Reply::Committed(committed) => details.queued = committed.queued,
            Reply::Object(Some(object)) => details.source = Some(object.source()),
            Reply::Download(Some(value)) => details.source = Some(value.source()),
            Reply::Page(page) => details.source = page.offline.then_some(Source::Offline),
            Reply::History(history) => {
                details.revisions = history.iter().map(|revision| details.revision(revision)).collect()
            }
            Reply::Queue(queue) => details.queue = queue.iter().map(|queued| details.queued(queued)).collect(),
            Reply::Offer(offer) => details.offer = details.offer(offer),
            _ => {}
        }
        details
    }

    fn lend(&mut self, bytes: Bytes) -> AmphoraBytes {
        let lent = AmphoraBytes::from(&bytes[..]);
        self.bytes.push(bytes);
        lent
    }

    fn text(&mut self, text: Option<impl ToString>) -> AmphoraBytes {
        self.lend(text.map(|text| text.to_string()).unwrap_or_default().into())
    }

    fn revision(&mut self, revision: &amphora::Revision) -> AmphoraRevision {
        AmphoraRevision {
            version: self.text(Some(revision.version)),
            writer: self.text(Some(&revision.writer)),
            written_ms: unix_ms(revision.time),
            size: revision.size,
            deleted: revision.deleted.into(),
            reserved: [0; 7],
        }
    }

    fn planned(&mut self, planned: &PlannedWrite) -> AmphoraPlanned {
        let at = planned.position.unwrap_or_default();
        let write = AmphoraWrite {
            name: self.text(Some(&planned.name)),
            value: self.lend(planned.value.clone().unwrap_or_default()),
            metadata: self.lend(planned.metadata.clone()),
            if_version: self.text(planned.if_version),
            owner: self.text(planned.owner.as_ref()),
            x: at.x,
            y: at.y,
            ttl_ms: planned.ttl.map_or(0, |ttl| ttl.as_micros().div_ceil(1000) as u64),
            action: match planned.kind {
                WriteKind::Put => AMPHORA_PUT,
                WriteKind::Delete => AMPHORA_DELETE,
                _ => AMPHORA_CHECK,
            },
            if_absent: planned.if_absent.into(),
            has_position: planned.position.is_some().into(),
            has_owner: planned.owner.is_some().into(),
            reserved: [0; 4],
        };
        AmphoraPlanned { write, size: planned.size, has_value: planned.value.is_some().into(), reserved: [0; 7] }
    }

    fn plan(&mut self, writes: &[PlannedWrite]) -> *const AmphoraPlanned {
        let plan: Vec<_> = writes.iter().map(|write| self.planned(write)).collect();
        let lent = plan.as_ptr();
        self.plans.push(plan);
        lent
    }

    fn offer(&mut self, offer: &amphora::Offer) -> AmphoraOffer {
        AmphoraOffer {
            text: self.text(Some(offer)),
            from: self.text(Some(&offer.from)),
            to: self.text(Some(&offer.to)),
            expires_ms: unix_ms(offer.expires),
            writes: self.plan(&offer.writes),
            write_count: offer.writes.len(),
            reserved: [0; 4],
        }
    }

    fn queued(&mut self, queued: &amphora::Queued) -> AmphoraQueued {
        let Failure(code, message) = queued.error.clone().map_or(Failure(AMPHORA_OK, String::new()), Failure::from);
        let (name, met) = if let Some(Error::Conflict { name, current, .. }) = &queued.error {
            (Some(name), *current)
        } else {
            (None, None)
        };
        AmphoraQueued {
            id: queued.id,
            written_ms: unix_ms(queued.time),
            version: self.text(Some(queued.version)),
            writes: self.plan(&queued.writes),
            write_count: queued.writes.len(),
            message: self.lend(message.into()),
            conflict_name: self.text(name),
            conflict_version: self.text(met),
            code,
            reserved: [0; 7],
        }
    }
}

/// More about the event that `amphora_poll` last gave. What does not apply to it is zero.
#[unsafe(no_mangle)]
pub extern "C" fn amphora_details(node: u64, details: Option<&mut AmphoraDetails>) -> u32 {
    with_node(node, |slot| {
        let kept = &slot.lent.details;
        *given(details)? = AmphoraDetails {
            revisions: kept.revisions.as_ptr(),
            revision_count: kept.revisions.len(),
            queue: kept.queue.as_ptr(),
            queue_count: kept.queue.len(),
            offer: kept.offer,
            queued: kept.queued.unwrap_or(0),
            offline: (kept.source == Some(Source::Offline)).into(),
            reserved: [0; 15],
        };
        Ok(())
    })
}
