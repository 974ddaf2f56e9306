//! The size of a large value, and the segments that follow from it.

use amphora_proto::limits::FAN_OUT;
use amphora_proto::{Error, Name, NameKey, Record, Result, limits};

pub(super) const HASH: usize = 32;

/// The names of all the segments of a record's value, index segments included.
pub fn segment_names(record: &Record) -> Result<Vec<Name>> {
    let Some(manifest) = record.manifest()? else { return Ok(Vec::new()) };
    let count = record.header().size.div_ceil(limits::SEGMENT_BYTES as u64);
    let indexes = if count > FAN_OUT { count.div_ceil(FAN_OUT) } else { 0 };
    Ok((0..count + indexes).map(|index| record.name().segment(manifest.upload, index)).collect())
}

pub(super) fn check_size(size: u64) -> Result<()> {
    (size <= limits::VALUE_BYTES)
        .then_some(())
        .ok_or_else(|| Error::TooLarge(format!("the value is past the limit of {} bytes (4 GiB)", limits::VALUE_BYTES)))
}

/// Refuses a value whose source ended at another length than was promised.
pub(super) fn check_length(length: u64, promised: Option<u64>) -> Result<()> {
    match promised {
        Some(promised) if promised != length => {
            Err(Error::BadRequest(format!("the value was to have {promised} bytes, but has {length}")))
        }
        _ => Ok(()),
    }
}
