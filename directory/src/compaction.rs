//! Keeping the log small when its entries are large. openraft counts only entries.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast;

use crate::raft::{Entry, Raft};
use crate::tail::size;

/// The log keeps between this and twice this for members that lag.
const KEPT_BYTES: usize = 32 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) async fn run(raft: Raft, mut appended: broadcast::Receiver<Arc<[Entry]>>) {
    let (mut bytes, mut earlier) = (0, None);
    loop {
        let entries = crate::network::next(&mut appended).await;
        bytes += entries.iter().map(size).sum::<usize>();
        let Some(last) = entries.last().filter(|_| bytes >= KEPT_BYTES) else { continue };
        bytes = 0;
        if let Some(through) = earlier.replace(last.log_id) {
            // If this fails, the next purge takes these entries too.
            let _ = raft.trigger().snapshot().await;
            let _ = raft.wait(Some(PATIENCE)).metrics(|metrics| metrics.snapshot >= Some(through), "a snapshot").await;
            let _ = raft.trigger().purge_log(through.index).await;
        }
    }
}
