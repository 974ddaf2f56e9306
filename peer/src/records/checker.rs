//! Having `amphora_proto::Verifier` check the records that other nodes send, and counting their forgeries.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use amphora_net::Session;
use amphora_proto::{NodeId, Record, Rejection, Result, Verifier, WorldTime, wire};
use derive_new::new;
use parking_lot::Mutex;

/// Senders of forgeries that are told apart.
const FORGERS: usize = 1024;

type Observer = Box<dyn Fn(&Record) + Send + Sync>;

/// Turns what was received into records that the rest can trust.
#[derive(new)]
#[new(visibility = "pub(crate)")]
pub struct Checker {
    session: Arc<Session>,
    verifier: Arc<Verifier>,
    /// By the player whose node sent them.
    #[new(default)]
    forged: Mutex<BTreeMap<String, u64>>,
    #[new(default)]
    observer: OnceLock<Observer>,
}

impl Checker {
    /// Checks a record that `sender` sent, and counts it against the sender if it is forged.
    pub fn verify(&self, sender: NodeId, record: wire::Record) -> Result<Record, Rejection> {
        let verified = self.verifier.verify(record, &self.session.world(), self.session.now());
        verified.inspect(|record| self.note(record)).inspect_err(|rejection| {
            if let Rejection::Forged(_) = rejection {
                self.note_forgery(sender, rejection);
            }
        })
    }

    /// The directory's clock is the world's, so none of its versions is from the future.
    pub(crate) fn verify_countersigned(&self, record: wire::Record) -> Result<Record> {
        let verified = self.verifier.verify(record, &self.session.world(), WorldTime::NEVER);
        Ok(verified.inspect(|record| self.note(record))?)
    }

    fn note(&self, record: &Record) {
        self.session.note_reign(record);
        self.observer.get().into_iter().for_each(|observe| observe(record));
    }

    /// Shows `observer` every record that reaches this node from now on, for its game or for its shelf. It must not wait.
    pub fn observe(&self, observer: impl Fn(&Record) + Send + Sync + 'static) {
        self.observer.get_or_init(|| Box::new(observer));
    }

    /// Spares the check of a signature that this node has just made.
    pub(crate) fn vouch(&self, record: &Record) {
        self.verifier.vouch(record);
    }

    pub(crate) fn forged(&self) -> BTreeMap<String, u64> {
        self.forged.lock().clone()
    }

    /// The players who have sent this node the most forgeries.
    pub(crate) fn worst_forgers(&self) -> Vec<String> {
        let mut forgers: Vec<_> = self.forged.lock().iter().map(|(player, count)| (*count, player.clone())).collect();
        forgers.sort_unstable();
        forgers.into_iter().rev().take(amphora_proto::limits::ACCUSATIONS).map(|(_, player)| player).collect()
    }

    pub(crate) fn note_forgery(&self, sender: NodeId, what: &dyn std::fmt::Display) {
        let sender = self.session.endpoint.player_of(sender).unwrap_or_else(|| sender.to_string());
        let forged = &mut *self.forged.lock();
        let key = Some(sender.clone()).filter(|key| forged.len() < FORGERS || forged.contains_key(key));
        let count = forged.entry(key.unwrap_or_else(|| "others".into())).or_default();
        *count += 1;
        if count.is_power_of_two() {
            tracing::warn!("player {sender:?} has sent {count} forged records; the last: {what}");
        }
    }
}
