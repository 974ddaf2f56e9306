//! Calls that may take long on a slow link, and show meanwhile that they are moving.

use std::time::Duration;

use amphora_proto::{Error, Result, status};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout};
use tonic::{Status, Streaming};

const INTERVAL: Duration = Duration::from_millis(700);

/// The reply of `work`, after an empty one for each interval in which it has `moved` since the interval's start.
pub(crate) fn with_signs<T: Default + Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
    moved: impl Fn(Instant) -> bool + Send + 'static,
) -> BoxStream<'static, Result<T, Status>> {
    let signs = stream::unfold(Some((work.boxed(), moved)), |state| async move {
        let (mut work, moved) = state?;
        loop {
            let start = Instant::now();
            match timeout(INTERVAL, &mut work).await {
                Ok(reply) => return Some((reply.map_err(status::to_status), None)),
                Err(_) if moved(start) => return Some((Ok(T::default()), Some((work, moved)))),
                Err(_) => {}
            }
        }
    });
    signs.boxed()
}

/// The reply that follows the signs. `sign` is called for each of those.
pub(super) async fn after_signs<T: Default + PartialEq>(mut replies: Streaming<T>, sign: impl Fn()) -> Result<T> {
    loop {
        match replies.message().await.map_err(status::from_status)? {
            Some(reply) if reply == T::default() => sign(),
            Some(reply) => return Ok(reply),
            None => return Err(Error::Unavailable("it ended the call with no reply".into())),
        }
    }
}

/// What `work` gives, unless it has not `moved` for `patience`. That is called every so often.
pub(super) async fn while_moving<T>(
    patience: Duration,
    work: impl Future<Output = Result<T>>,
    mut moved: impl FnMut() -> Option<Instant>,
) -> Result<T> {
    let (mut work, began) = (std::pin::pin!(work), Instant::now());
    loop {
        if let Ok(done) = timeout(patience.min(INTERVAL) / 2, &mut work).await {
            return done;
        }
        let last = moved().map_or(began, |moved| moved.max(began));
        if last.elapsed() >= patience {
            return Err(Error::Unavailable(format!("no progress for {patience:.1?}")));
        }
    }
}
