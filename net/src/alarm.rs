use std::pin::Pin;
use std::task::Context;
use std::time::Instant;

use futures::FutureExt;
use tokio::time::{Sleep, sleep_until};

/// A timer for code that polls.
#[derive(Default)]
pub(crate) struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    /// Wakes the task at `time`.
    pub(crate) fn set(&mut self, time: Instant, cx: &mut Context<'_>) {
        let timer = self.0.get_or_insert_with(|| Box::pin(sleep_until(time.into())));
        timer.as_mut().reset(time.into());
        if timer.poll_unpin(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}
