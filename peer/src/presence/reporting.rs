//! What a keeper or an observer does instead of beating.

use std::sync::Arc;
use std::time::Duration;

use amphora_net::Session;
use amphora_proto::wire;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

const REPORT: Duration = Duration::from_secs(1);

/// Reports to the directory, and passes on the records that it wants spread.
pub(super) async fn report(session: Arc<Session>, keeping: bool, unspread: mpsc::Sender<Vec<wire::Record>>) {
    loop {
        let next = Instant::now() + REPORT;
        let request = wire::ReportRequest { keeping: keeping.then_some(true), ..Default::default() };
        if let Ok(reply) = session.report(request).await {
            let _ = unspread.try_send(reply.unspread);
        }
        sleep_until(next).await;
    }
}
