//! Fast and safe writes of plain objects.

use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Draft, Error, Name, Result, Version, wire};
use tokio::time::{Instant, timeout_at};

use super::delivery::Delivered;
use crate::large::Lease;
use crate::{Attributes, Peer, Prepared, WriteMode};

/// How long a write waits for lost contact to return, or for the time after its wall clock has jumped.
const RECOVERY: Duration = Duration::from_millis(1500);

/// What had become of a write when it returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// The version that it made.
    pub version: Version,
    /// Whether it would survive the loss of any minority of its holders.
    pub durable: bool,
    /// Whether a keeper had it, or the directory.
    pub kept: bool,
}

impl Written {
    #[doc(hidden)]
    pub fn committed(version: Version) -> Self {
        Self { version, durable: true, kept: true }
    }
}

impl Peer {
    /// Writes a plain object, or deletes it.
    pub async fn publish(
        self: &Arc<Self>,
        name: Name,
        value: Option<Prepared>,
        attributes: Attributes,
        mode: WriteMode,
        deadline: Instant,
    ) -> Result<Written> {
        self.pace(1)?;
        let mut header = wire::Header {
            position: attributes.position.map(Into::into),
            metadata: attributes.metadata,
            tiers: attributes.tiers.into(),
            ..Default::default()
        };
        if let Some(value) = &value {
            value.lease.as_ref().map(Lease::check).transpose()?;
            (header.size, header.key_id, header.segmented) = (value.size, value.key_id, value.lease.is_some());
        }
        self.write(
            Draft::new(name, header, value.as_ref().map(|value| value.content.clone())),
            attributes.ttl,
            mode,
            deadline,
        )
        .await
    }

    /// Waits a moment for a node that is cut off, or that does not know the time, to recover.
    /// Calls come out in the order that they went in, and so take their versions in it.
    pub(crate) async fn be_in_touch(&self, deadline: Instant) -> Result<()> {
        self.session.check_standing()?;
        let in_doubt = *self.cut_off.borrow() || self.session.endpoint.clock().is_in_doubt();
        let queue = &self.calls.recovering;
        if !in_doubt && Arc::strong_count(queue) == 1 {
            return Ok(());
        }
        let until = deadline.min(Instant::now() + RECOVERY);
        let _turn = queue.clone().lock_owned().await;
        // Boxed, since every call would otherwise carry room for a call to the directory.
        Box::pin(self.recover(until)).await
    }

    async fn recover(&self, until: Instant) -> Result<()> {
        let was_cut_off = *self.cut_off.borrow();
        if was_cut_off && self.is_cut_off() {
            let mut contact = self.cut_off.subscribe();
            let regained = timeout_at(until, contact.wait_for(|cut_off| !cut_off)).await.is_ok();
            regained
                .then_some(())
                .ok_or_else(|| Error::Unavailable("this node has lost all contact with its world".into()))?;
        }
        if self.session.endpoint.clock().is_in_doubt() {
            let _ = timeout_at(until, self.session.refresh()).await;
        }
        Ok(())
    }

    /// Counts writes against the player's rate, which spares the holders from refusing some of them.
    pub(super) fn pace(&self, writes: usize) -> Result<()> {
        self.calls.rate.lock().admit("", writes, self.session.world().settings.write_rate, self.session.now())
    }

    /// Stamps, signs and delivers a plain object, or its deletion. It expires `ttl` after its version.
    pub(crate) async fn write(
        self: &Arc<Self>,
        mut draft: Draft,
        ttl: Option<Duration>,
        mode: WriteMode,
        deadline: Instant,
    ) -> Result<Written> {
        self.be_in_touch(deadline).await?;
        let is_segment = draft.name.upload_parts().is_some();
        draft.header.home = self.group().filter(|_| !is_segment).map(|group| group.home());
        let mut above = self.calls.floors.lock().get(&draft.name).map(|floor| floor.version);
        let mut restamped = false;
        loop {
            let version = self.stamp(above);
            (draft.header.version, draft.header.expires) =
                (Some(version.into()), ttl.map_or(0, |ttl| (version.time() + ttl).to_end()));
            let record = self.sign(draft.clone()).await?;
            let delivered = self.rewriter.deliver(self, &record, mode, deadline).await;
            let Delivered { written, higher, .. } = match delivered {
                Err(error) if restamped && !error.may_have_changed() => {
                    return Err(Error::OutcomeUnknown(error.to_string()));
                }
                delivered => delivered?,
            };
            // A higher version of this node's own is a later call's, which is meant to win.
            above = higher.filter(|higher| mode == WriteMode::Safe && !restamped && !self.has_stamped(*higher));
            if above.is_none() {
                if !is_segment {
                    self.calls.floors.lock().note(&record);
                }
                return Ok(written);
            }
            restamped = true;
        }
    }
}
