//! What super-peers and keepers report each second, and what they are told in return.

use std::sync::Arc;
use std::time::Instant;

use amphora_net::Caller;
use amphora_proto::wire::report_request::Proof;
use amphora_proto::{
    Certificate, Error, Keypair, Record, Refusals, Result, Role, Sheet, Signer, Verifier, World, WorldTime, wire,
};
use derive_new::new;
use parking_lot::Mutex;

use crate::leader::herald::Herald;
use crate::leader::liveness::{Count, Liveness};
use crate::leader::spreading::Spreading;
use crate::leader::timekeeper::Timekeeper;
use crate::leader::twins::Twins;
use crate::raft::consensus::Consensus;

/// Hears reports.
#[derive(new)]
pub(crate) struct Reports {
    key: Keypair,
    verifier: Arc<Verifier>,
    consensus: Arc<Consensus>,
    timekeeper: Arc<Timekeeper>,
    herald: Arc<Herald>,
    liveness: Arc<Mutex<Liveness>>,
    spreading: Arc<Mutex<Spreading>>,
    twins: Arc<Mutex<Twins>>,
}

impl Reports {
    /// Takes the time from a report that this member cannot answer yet.
    pub(crate) fn overhear(&self, certificate: &Certificate, report: &wire::ReportRequest) {
        self.timekeeper.overhear(certificate, WorldTime(report.time));
    }
    pub(crate) async fn hear(
        &self,
        caller: &Caller,
        certificate: &Certificate,
        report: wire::ReportRequest,
    ) -> Result<wire::ReportReply> {
        let (world, now) = (self.consensus.world()?, Instant::now());
        if let Some(proof) = report.proof {
            self.consider_proof(proof).await?;
        }
        self.timekeeper.hear(certificate, WorldTime(report.time));
        let led = world.map.led_by(certificate.key).filter(|led| (led.id, led.epoch) == (report.group, report.epoch));
        if let Some(group) = led {
            let members = report.members.clamp(1, world.settings.group_size as u32);
            let middle = report.middle.map(|middle| world.settings.bounds.clamp(middle.into()));
            let mut liveness = self.liveness.lock();
            liveness.follow(&world, now);
            liveness.hear_group(group.id, Count { members, metered: report.metered.min(members), middle }, now);
        }
        let keeps = certificate.role == Role::Keeper && report.keeping == Some(true);
        if let Some(keeping) = report.keeping.filter(|_| certificate.role == Role::Keeper) {
            match keeping {
                true => self.liveness.lock().hear_keeper(caller.contact().clone(), now),
                false => self.liveness.lock().dismiss(certificate.key),
            }
            self.herald.publish_keepers().await?;
        }
        self.spreading.lock().confirm(&report.spread, certificate.key);
        let handed = if led.is_some() || keeps {
            self.spreading.lock().hand_out(certificate.key, self.consensus.now())
        } else {
            Vec::new()
        };
        let (known, world) = (report.known.unwrap_or_default(), self.consensus.world()?);
        let (news, sizes) = self.herald.news_and_sizes(&known, Some(certificate.key))?;
        Ok(wire::ReportReply {
            unspread: Signer::world(self.key.clone()).sign(handed).iter().map(Record::to_wire).collect(),
            disowned: [known.world, known.newest].into_iter().filter(|known| world.disowns(*known)).max().unwrap_or(0),
            twinned: self.twins.lock().hear(certificate.key, caller.incarnation()),
            sizes,
            news: Some(news),
        })
    }

    /// Treats this run as an import if a node shows what was signed in a run that the state never had.
    async fn consider_proof(&self, proof: Proof) -> Result<()> {
        let revision = match proof {
            Proof::LostWorld(world) => World::verify(self.key.id(), &world)?.revision,
            Proof::LostSheet(sheet) => Sheet::verify(self.key.id(), &sheet)?.revision,
            Proof::LostRecord(record) => {
                let record = Some(self.verifier.authenticate(record)?).filter(|record| record.signer().is_none());
                record.ok_or_else(|| Error::malformed("a proof that the directory did not sign"))?.header().reign
            }
        };
        let world = self.consensus.world()?;
        if !world.disowns(revision) {
            return Ok(());
        }
        self.timekeeper.resume(revision).await?;
        if self.consensus.world()?.lineage.restores() > world.lineage.restores() {
            tracing::warn!(
                "players have seen a later state than this directory's, so its folder is an older copy; as after an import, guarded writes and bans since the copy are undone"
            );
        }
        Ok(())
    }
}
