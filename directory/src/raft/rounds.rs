//! One round of heartbeats serves every read that came before it began.

use std::sync::atomic::{AtomicU64, Ordering};

use amphora_proto::Result;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::Mutex;

type Round = Shared<BoxFuture<'static, Result<()>>>;

#[derive(Default)]
pub(crate) struct Rounds {
    begun: AtomicU64,
    /// The last that began, and its number. Held while one runs; if its caller gives up, the next goes on with it.
    last: Mutex<Option<(u64, Round)>>,
}

impl Rounds {
    /// The outcome of a round that began after this call did. That is `round`, unless another caller's will do.
    pub(crate) async fn share(&self, round: impl Future<Output = Result<()>> + Send + 'static) -> Result<()> {
        let too_early = self.begun.load(Ordering::SeqCst);
        let mut last = self.last.lock().await;
        last.take_if(|(number, _)| *number <= too_early);
        let begin = || (self.begun.fetch_add(1, Ordering::SeqCst) + 1, round.boxed().shared());
        last.get_or_insert_with(begin).1.clone().await
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    #[tokio::test]
    async fn those_who_come_during_a_round_share_the_next_and_never_that_one() {
        let (rounds, run) = (Rounds::default(), std::sync::Arc::new(AtomicU64::new(0)));
        let read = async || {
            let before = run.load(Ordering::SeqCst);
            let counter = run.clone();
            let round = async move {
                counter.fetch_add(1, Ordering::SeqCst);
                tokio::task::yield_now().await;
                Ok(())
            };
            rounds.share(round).await.unwrap();
            assert!(run.load(Ordering::SeqCst) > before);
        };
        join_all((0..20).map(|_| read())).await;
        assert_eq!(run.load(Ordering::SeqCst), 2);
    }
}
