//! Values of any size: from what a game gives to the content of a record, and back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use amphora_proto::{Error, Name, Record, Refusals, Result, limits};
use bytes::Bytes;
use derive_new::new;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::download::Download;
use super::layout::{check_length, check_size};
use super::segments::Segments;
use super::upload::Uploader;
use crate::calls::{Access, Prepared};

/// Prepares values for a write, and reads them from records.
#[derive(new)]
#[new(visibility = "pub(super)")]
pub struct Values {
    access: Arc<Access>,
    segments: Arc<Segments>,
    uploader: Arc<Uploader>,
}

impl Values {
    /// Part of a live record's value, in order, as far as the value goes. Each piece is checked.
    pub fn read_value(
        &self,
        record: &Record,
        range: Range<u64>,
        patience: Duration,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let range = range.start..range.end.min(record.header().size);
        let (key, manifest) = (self.access.key_of(record)?, record.manifest()?);
        if range.is_empty() {
            return Ok(stream::empty().boxed());
        }
        let Some(manifest) = manifest else {
            let value =
                self.access.inline_value(record)?.ok_or_else(|| Error::malformed("a record without its content"))?;
            return Ok(stream::iter([Ok(value.slice(range.start as usize..range.end as usize))]).boxed());
        };
        Ok(Download::new(self.segments.clone(), record.clone(), manifest, key, patience).read(range).boxed())
    }

    /// Prepares a value that is in memory.
    pub async fn prepare(&self, name: &Name, mut value: Bytes, patience: Duration) -> Result<Prepared> {
        if value.len() <= limits::INLINE_BYTES {
            return self.access.prepare_inline(name, value);
        }
        let size = value.len() as u64;
        let pieces = std::iter::from_fn(move || {
            (!value.is_empty()).then(|| Ok(value.split_to(value.len().min(limits::SEGMENT_BYTES))))
        });
        self.uploader.upload(name, self.access.key_for(name)?, Some(size), stream::iter(pieces), patience).await
    }

    /// Prepares a value that is read as it is sent. `size`, if given, must be its length.
    pub async fn prepare_stream(
        &self,
        name: &Name,
        mut reader: impl AsyncRead + Send + Unpin,
        size: Option<u64>,
        patience: Duration,
    ) -> Result<Prepared> {
        check_size(size.unwrap_or(0))?;
        let first = read_piece(&mut reader, patience).await?;
        if first.len() < limits::SEGMENT_BYTES {
            check_length(first.len() as u64, size)?;
            return self.prepare(name, first, patience).await;
        }
        let rest = stream::try_unfold(reader, |mut reader| async move {
            Ok(Some(read_piece(&mut reader, patience).await?)
                .filter(|piece| !piece.is_empty())
                .map(|piece| (piece, reader)))
        });
        let pieces = stream::iter([Ok(first)]).chain(rest);
        self.uploader.upload(name, self.access.key_for(name)?, size, pieces, patience).await
    }
}

/// Reads a whole segment's worth, or what is left.
async fn read_piece(reader: &mut (impl AsyncRead + Unpin), patience: Duration) -> Result<Bytes> {
    let mut piece = Vec::with_capacity(limits::SEGMENT_BYTES);
    while piece.len() < limits::SEGMENT_BYTES {
        let mut rest = (&mut *reader).take((limits::SEGMENT_BYTES - piece.len()) as u64);
        match tokio::time::timeout(patience, rest.read_buf(&mut piece)).await {
            Ok(Ok(0)) => break,
            Ok(Ok(_)) => {}
            Ok(Err(error)) => return Err(Error::BadRequest(format!("cannot read the value: {error}"))),
            Err(_) => return Err(Error::BadRequest(format!("the value's source gave nothing for {patience:.1?}"))),
        }
    }
    Ok(piece.into())
}
