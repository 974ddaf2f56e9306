//! Fetching the segments of a value from the program that inserts it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use amphora::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use tokio::time::{Instant, sleep_until};

use super::link::Link;
use super::packet::Data;
use super::signer::BLOB;
use super::tlv::{encode_integer, kind};
use super::trust::Key;

/// Interests that one insertion has under way.
const WINDOW: usize = 16;
const ATTEMPTS: usize = 3;
/// The least time between two, since a Nack comes at once.
const PAUSE: Duration = Duration::from_secs(1);

/// Has `PATH/seg=0` and the rest, each signed by the key that gave the command.
pub(super) struct Producer {
    pub(super) link: Arc<Link>,
    pub(super) path: Vec<u8>,
    pub(super) key: Key,
}

impl Producer {
    async fn segment(self: Arc<Self>, index: u64) -> io::Result<(u64, Data)> {
        let name = [&self.path[..], &encode_integer(kind::SEGMENT, index)].concat();
        let failed = |why: &str| Err(io::Error::other(format!("the producer's segment {index} {why}")));
        for _ in 0..ATTEMPTS {
            let again = Instant::now() + PAUSE;
            match self.link.express(&name).await {
                None => sleep_until(again).await,
                Some(data) if data.content_type != BLOB => return failed("is a Nack, or some other kind of content"),
                Some(data) if !self.key.signed(&data.signature) => {
                    return failed("is not signed by the key that signed the command");
                }
                Some(data) if data.last.is_some_and(|last| last < index) => {
                    return failed("is past the FinalBlockId that it gives");
                }
                Some(data) => return Ok((index, data)),
            }
        }
        failed("did not come; the last segment must give its own number as FinalBlockId")
    }

    /// The value. It ends with an error unless it is whole.
    pub(super) fn fetch(self) -> impl Stream<Item = io::Result<Bytes>> + Send + Unpin {
        let producer = Arc::new(self);
        let segments = stream::once(producer.clone().segment(0)).flat_map(move |first| {
            // Some producers say only in the last segment that it is the last.
            let (end, producer) =
                (first.as_ref().map_or(0, |(_, data)| data.last.unwrap_or(u64::MAX)), producer.clone());
            // The segment that the first calls the last need not say so again.
            let told = move |(index, data): (u64, Data)| (index, Data { last: data.last.or(Some(end)), ..data });
            stream::iter([first]).chain(
                stream::iter(1..=end).map(move |index| producer.clone().segment(index)).buffered(WINDOW).map_ok(told),
            )
        });
        let pieces = stream::try_unfold(Some(segments.boxed()), |segments| async move {
            let Some(mut segments) = segments else { return Ok(None) };
            let unended = || io::Error::other("the producer's segments disagree about which is the last");
            let (index, data) = segments.next().await.ok_or_else(unended)??;
            io::Result::Ok(Some((Bytes::from(data.content), (data.last != Some(index)).then_some(segments))))
        });
        pieces.boxed()
    }
}
