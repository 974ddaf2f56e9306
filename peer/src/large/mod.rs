//! Values over 16 KiB: segments in the overlay, under a hash tree whose root the record signs.
//!
//! A value of up to 128 segments lists their hashes in its manifest. A larger one lists the hashes
//! of index segments, which follow the last data segment and each list 128 of them.

mod cache;
mod custody;
mod download;
mod passing;
mod pull;
mod signs;
mod upload;
mod uploads;

use amphora_proto::limits::FAN_OUT;
use amphora_proto::{Error, Name, Record, Result, limits};

pub(crate) use custody::deposit_held;
pub(crate) use download::Segments;
pub(crate) use pull::pull;
pub(crate) use signs::with_signs;
pub(crate) use upload::Lease;
pub use upload::Prepared;
pub use uploads::{Upload, Uploads};

const HASH: usize = 32;
/// Segments that one download has under way, and that one upload has. Those take several hops.
const WINDOW: usize = 8;
const UPLOAD_WINDOW: usize = 12;

/// The names of all the segments of a record's value, index segments included.
pub fn segment_names(record: &Record) -> Result<Vec<Name>> {
    let Some(manifest) = record.manifest()? else { return Ok(Vec::new()) };
    let count = record.header().size.div_ceil(limits::SEGMENT_BYTES as u64);
    let indexes = if count > FAN_OUT { count.div_ceil(FAN_OUT) } else { 0 };
    Ok((0..count + indexes).map(|index| record.name().segment(manifest.upload, index)).collect())
}

pub(crate) fn check_size(size: u64) -> Result<()> {
    (size <= limits::VALUE_BYTES)
        .then_some(())
        .ok_or_else(|| Error::TooLarge(format!("the value is past the limit of {} bytes (4 GiB)", limits::VALUE_BYTES)))
}

/// Refuses a value whose source ended at another length than was promised.
pub(crate) fn check_length(length: u64, promised: Option<u64>) -> Result<()> {
    match promised {
        Some(promised) if promised != length => {
            Err(Error::BadRequest(format!("the value was to have {promised} bytes, but has {length}")))
        }
        _ => Ok(()),
    }
}
