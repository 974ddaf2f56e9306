//! Fast and safe writes of plain objects.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Draft, Error, Name, NameKey, Result, VersionParts, wire};
use derive_new::new;
use tokio::time::Instant;

use super::delivery::{Delivered, Written};
use super::floors::Floors;
use super::modes::WriteMode;
use super::pace::Pace;
use super::prepared::{Attributes, Lease, Prepared};
use super::rewriter::Rewriter;
use super::signing::Signing;
use crate::asking::Lookout;
use crate::seats::Ledgers;

/// The game's writes of plain objects.
#[derive(new)]
#[new(visibility = "pub(super)")]
pub struct Writer {
    session: Arc<Session>,
    ledgers: Arc<Ledgers>,
    lookout: Arc<Lookout>,
    pace: Arc<Pace>,
    floors: Arc<Floors>,
    signing: Arc<Signing>,
    rewriter: Arc<Rewriter>,
}

impl Writer {
    /// Returns once every write so far has reached all its holders, or been given up.
    pub async fn finish(&self) {
        self.rewriter.finish().await;
    }

    /// Writes a plain object, or deletes it.
    pub async fn publish(
        &self,
        name: Name,
        value: Option<Prepared>,
        attributes: Attributes,
        mode: WriteMode,
        deadline: Instant,
    ) -> Result<Written> {
        self.pace.admit(1)?;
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

    /// Stamps, signs and delivers a plain object, or its deletion. It expires `ttl` after its version.
    pub(crate) async fn write(
        &self,
        mut draft: Draft,
        ttl: Option<Duration>,
        mode: WriteMode,
        deadline: Instant,
    ) -> Result<Written> {
        self.lookout.be_in_touch(deadline).await?;
        let is_segment = draft.name.upload_parts().is_some();
        draft.header.home = self.ledgers.group().filter(|_| !is_segment).map(|group| group.home());
        draft.header.grain = self.session.world().tiling.grain(draft.header.position.map(Into::into));
        let mut above = self.floors.get(&draft.name).map(|floor| floor.version);
        let mut restamped = false;
        loop {
            let version = self.signing.stamp(above);
            (draft.header.version, draft.header.expires) =
                (Some(version.into()), ttl.map_or(0, |ttl| (version.time() + ttl).to_end()));
            let record = self.signing.sign(draft.clone()).await?;
            let delivered = self.rewriter.deliver(&record, mode, deadline).await;
            let Delivered { written, higher, .. } = match delivered {
                Err(error) if restamped && !error.may_have_changed() => {
                    return Err(Error::OutcomeUnknown(error.to_string()));
                }
                delivered => delivered?,
            };
            // A higher version of this node's own is a later call's, which is meant to win.
            above = higher.filter(|higher| mode == WriteMode::Safe && !restamped && !self.signing.has_stamped(*higher));
            if above.is_none() {
                if !is_segment {
                    self.floors.note(&record);
                }
                return Ok(written);
            }
            restamped = true;
        }
    }
}
