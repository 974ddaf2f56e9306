//! Whose a journal is: the certificate, read key and rules with which a node starts without its world.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::{Credentials, Latest, Session};
use amphora_proto::{Certificate, Error, NodeId, Refusals, Result, wire};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::journal::{Journal, PAPERS};
use super::queue::Queue;
use super::replay::Replayer;

/// How often the papers are compared with those that are saved.
const REVIEW: Duration = Duration::from_secs(5);

fn saved(journal: &Journal, world: NodeId) -> Result<Option<(wire::EnrolReply, Certificate)>> {
    let papers = journal.get::<wire::EnrolReply>(&[PAPERS])?;
    papers
        .map(|papers| Certificate::verify(world, &papers.certificate).map(|certificate| (papers, certificate)))
        .transpose()
}

/// The player that a ticket says it is for. Only the directory can tell whether it is.
fn subject(ticket: &str) -> Option<String> {
    let claims = URL_SAFE_NO_PAD.decode(ticket.trim().split('.').nth(1)?).ok()?;
    Some(serde_json::from_slice::<serde_json::Value>(&claims).ok()?["sub"].as_str()?.into())
}

/// The papers of the last run, if these credentials are for the same player. It blocks.
pub(crate) fn saved_papers(
    journal: &Journal,
    world: NodeId,
    credentials: &Credentials,
) -> Result<Option<wire::EnrolReply>> {
    let is_same = |certificate: &Certificate| {
        let named = credentials.player.iter().cloned().map(Some).chain(credentials.ticket.as_deref().map(subject));
        named.into_iter().all(|player| player.as_ref() == Some(&certificate.player))
    };
    Ok(saved(journal, world)?.filter(|(_, certificate)| is_same(certificate)).map(|(papers, _)| papers))
}

/// Gives the journal to the player who has enrolled, and only then lets its writes be made.
pub(crate) struct Registrar {
    session: Arc<Session>,
    journal: Arc<Journal>,
    queue: Arc<Queue>,
    replayer: Replayer,
}

impl Registrar {
    pub(super) fn new(session: Arc<Session>, journal: Arc<Journal>, queue: Arc<Queue>, replayer: Replayer) -> Self {
        Self { session, journal, queue, replayer }
    }

    /// To be called once enrolment has `ended`. What an erased or another player left goes, unless that is another's queued writes.
    pub(crate) async fn register(self, ended: Result<()>) -> Result<()> {
        let Self { session, journal, queue, replayer } = self;
        let keeper = PaperKeeper { session: session.clone(), journal, queue };
        if let Err(refusal) = ended {
            return keeper.heed(&refusal).await.and(Err(refusal));
        }
        let adopting = keeper.clone();
        session.tasks().blocking(move || adopting.adopt()).await??;
        session.tasks().spawn(replayer.run());
        session.tasks().spawn(keeper.run());
        Ok(())
    }
}

#[derive(Clone)]
struct PaperKeeper {
    session: Arc<Session>,
    journal: Arc<Journal>,
    queue: Arc<Queue>,
}

impl PaperKeeper {
    fn adopt(&self) -> Result<()> {
        if let Some((_, former)) = saved(&self.journal, self.session.endpoint.world_key())? {
            let is_erased = self.session.world().erasures.of_player(former.player.as_bytes()) > Some(former.from);
            let is_another = former.player != self.session.certificate().player;
            if is_another && !is_erased && self.queue.counts.latest().0 > 0 {
                return Err(Error::Local(format!(
                    "the data folder has queued writes of player {:?}; join as that player, or use another folder",
                    former.player
                )));
            }
            if is_erased || is_another {
                self.queue.wipe()?;
            }
        }
        self.save()
    }

    fn save(&self) -> Result<()> {
        self.journal.write(&[self.journal.row(vec![PAPERS], &self.session.papers())?], true)
    }

    /// Returns whether a refusal says that the player has been erased, in which case the journal has been too.
    async fn heed(&self, refusal: &Error) -> Result<bool> {
        let (is_erased, queue) = (*refusal == Error::erased(&self.session.certificate().player), self.queue.clone());
        self.session.tasks().blocking(move || if is_erased { queue.wipe().map(|()| true) } else { Ok(false) }).await?
    }

    async fn run(self) {
        let essence = || (self.session.certificate().id, self.session.world().rules().clone());
        let mut saved = essence();
        loop {
            tokio::time::sleep(REVIEW).await;
            let (now, keeper) = (essence(), self.clone());
            match self.session.check_standing() {
                Err(refusal) if self.heed(&refusal).await == Ok(true) => return,
                Ok(()) if now != saved && self.session.tasks().blocking(move || keeper.save()).await == Ok(Ok(())) => {
                    saved = now
                }
                _ => {}
            }
        }
    }
}
