//! What a lane's stream carries beneath HTTP/2: its bytes, and receipts for them.
//!
//! A frame starts with two bytes: its kind in the top two bits, and a number. For data the number is
//! its length. For a receipt it is a count of marked frames, and the receiver's clock follows in four bytes.

use std::io;

/// The largest number in a frame's head.
pub(crate) const MOST: usize = (1 << 14) - 1;
const DATA: u16 = 0;
/// Data whose sender wants a receipt.
const MARKED: u16 = 1;
const RECEIPT: u16 = 2;
const HEAD: usize = 2;
const CLOCK: usize = 4;

#[derive(Debug, PartialEq)]
pub(crate) enum Frame<'a> {
    Data {
        bytes: &'a [u8],
        marked: bool,
    },
    /// So many more marked frames have come, the last when the receiver's clock showed these microseconds.
    Receipt {
        frames: usize,
        clock: u32,
    },
}

impl<'a> Frame<'a> {
    /// Appends the frame. Its length or count is at most [`MOST`].
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let mut append = |kind: u16, number: usize, body: &[u8]| {
            out.extend_from_slice(&(kind << 14 | number as u16).to_be_bytes());
            out.extend_from_slice(body);
        };
        match *self {
            Self::Data { bytes, marked } => append(if marked { MARKED } else { DATA }, bytes.len(), bytes),
            Self::Receipt { frames, clock } => append(RECEIPT, frames, &clock.to_be_bytes()),
        }
    }

    /// The first frame and its length, if all of it is there.
    pub(crate) fn read(input: &'a [u8]) -> io::Result<Option<(Self, usize)>> {
        let Some((head, rest)) = input.split_first_chunk::<HEAD>() else { return Ok(None) };
        let (kind, number) = (u16::from_be_bytes(*head) >> 14, usize::from(u16::from_be_bytes(*head)) & MOST);
        Ok(match kind {
            DATA | MARKED => {
                rest.get(..number).map(|bytes| (Self::Data { bytes, marked: kind == MARKED }, HEAD + number))
            }
            RECEIPT => rest
                .first_chunk::<CLOCK>()
                .map(|clock| (Self::Receipt { frames: number, clock: u32::from_be_bytes(*clock) }, HEAD + CLOCK)),
            _ => return Err(io::Error::new(io::ErrorKind::InvalidData, "a frame of an unknown kind")),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_read_back_only_once_it_is_whole() {
        let frames = [
            Frame::Data { bytes: &[7; MOST], marked: false },
            Frame::Data { bytes: &[], marked: true },
            Frame::Receipt { frames: MOST, clock: u32::MAX - 1 },
        ];
        for frame in frames {
            let mut bytes = Vec::new();
            frame.write(&mut bytes);
            assert!((0..bytes.len()).all(|cut| Frame::read(&bytes[..cut]).unwrap().is_none()));
            assert_eq!(Frame::read(&bytes).unwrap(), Some((frame, bytes.len())));
        }
        assert!(Frame::read(&[0xff, 0]).is_err());
    }
}
