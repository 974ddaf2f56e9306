//! Reading a large value, a window of segments at a time.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::limits::FAN_OUT;
use amphora_proto::{Error, NameKey, ReadKey, Record, Result, limits, wire};
use bytes::Bytes;
use derive_new::new;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::layout::HASH;
use super::segments::Segments;

const SEGMENT: u64 = limits::SEGMENT_BYTES as u64;
/// Segments that one download has under way.
const WINDOW: usize = 8;

/// One large value that is being read.
#[derive(new)]
pub(super) struct Download {
    segments: Arc<Segments>,
    record: Record,
    manifest: wire::Manifest,
    key: Option<ReadKey>,
    patience: Duration,
}

impl Download {
    /// The pieces of a range that is not empty and lies within the value.
    pub(super) fn read(self, range: Range<u64>) -> impl Stream<Item = Result<Bytes>> + Send {
        let download = Arc::new(self);
        let (first, last) = (range.start / SEGMENT, (range.end - 1) / SEGMENT);
        let pages = stream::iter(first / FAN_OUT..=last / FAN_OUT).then(move |page| {
            let (download, range) = (download.clone(), range.clone());
            async move {
                let hashes = download.hashes(page).await?;
                let pieces =
                    stream::iter(first.max(page * FAN_OUT)..=last.min((page + 1) * FAN_OUT - 1)).map(move |index| {
                        let (download, hashes, range) = (download.clone(), hashes.clone(), range.clone());
                        async move { download.piece(index, &hashes, &range).await }
                    });
                Result::<_>::Ok(pieces.buffered(WINDOW))
            }
        });
        pages.try_flatten()
    }

    fn broken(&self) -> Error {
        Error::Unavailable(format!("the writer of {} gave a manifest that does not fit its size", self.record.name()))
    }

    async fn stored(&self, index: u64, hashes: &[u8], at: u64) -> Result<Bytes> {
        let hash = hashes.as_chunks::<HASH>().0.get(at as usize).ok_or_else(|| self.broken())?;
        self.segments.get(&self.record.name().segment(self.manifest.upload, index), *hash, true, self.patience).await
    }

    /// The hashes of the `page`th 128 segments.
    async fn hashes(&self, page: u64) -> Result<Bytes> {
        let count = self.record.header().size.div_ceil(SEGMENT);
        if count <= FAN_OUT {
            Ok(self.manifest.hashes.clone())
        } else {
            self.stored(count + page, &self.manifest.hashes, page).await
        }
    }

    /// The part of segment `index` that lies in `range`.
    async fn piece(&self, index: u64, hashes: &[u8], range: &Range<u64>) -> Result<Bytes> {
        let stored = self.stored(index, hashes, index % FAN_OUT).await?;
        let piece = self.key.as_ref().map_or(Ok(stored.clone()), |key| {
            key.decrypt(&self.record.name().segment(self.manifest.upload, index), &stored)
        })?;
        let start = index * SEGMENT;
        if piece.len() as u64 != SEGMENT.min(self.record.header().size - start) {
            return Err(self.broken());
        }
        Ok(piece.slice(range.start.saturating_sub(start) as usize..piece.len().min((range.end - start) as usize)))
    }
}
