//! Version 1 committed a large guarded value without its segments. Their holders give them to the directory.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::{Name, NameKey, Record, Result, wire};
use derive_new::new;

use crate::large::Custody;
use crate::seats::Seating;

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(new)]
pub(super) struct Entruster {
    session: Arc<Session>,
    seating: Arc<Seating>,
    custody: Arc<Custody>,
}

impl Entruster {
    /// Deposits what this node has `held` of a record's upload, if the directory lacks it. Returns whether it lacked nothing.
    pub(super) async fn entrust(&self, record: &Record, upload: &Name, held: &[wire::Stub]) -> Result<bool> {
        let is_of_version_1 = record.signer().is_none() && record.header().reign == 0;
        if !is_of_version_1 || self.custody.fetch(upload, PATIENCE).await?.is_some() {
            return Ok(true);
        }
        for stub in held {
            if self.seating.overlay().holders(stub.slot as u16).first() == Some(&self.session.id()) {
                self.custody.deposit_held(Name::from_key(stub.name.clone())?, None).await?;
            }
        }
        Ok(false)
    }
}
