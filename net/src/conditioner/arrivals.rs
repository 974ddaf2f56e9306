//! What one stream receives, held back until the conditioner's links would have brought it.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use futures::AsyncRead;

use super::Crossing;
use super::line::Direction::{Down, Up};
use crate::alarm::Alarm;

/// Bytes that one stream has in flight before the sender is held back.
const IN_FLIGHT: usize = 4 << 20;
/// Bytes cross links in pieces of this size, so that streams share them.
const PIECE: usize = 2720;
/// How often a cut link looks whether it has healed.
pub(crate) const RECHECK: Duration = Duration::from_millis(50);

/// Bytes, and when they are due. Empty bytes are the stream's end.
type Piece = (Instant, io::Result<Bytes>);

#[derive(Default)]
pub(crate) struct Arrivals {
    /// On their way to the receiver's router, and past it.
    travelling: VecDeque<Piece>,
    landing: VecDeque<Piece>,
    bytes: usize,
    ended: bool,
    alarm: Alarm,
}

impl Arrivals {
    pub(crate) fn poll_read(
        &mut self,
        crossing: &Crossing,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let (now, limited, mut held_until) = (Instant::now(), crossing.is_limited(), None);
        if self.travelling.is_empty() && self.landing.is_empty() && !self.ended && !limited && crossing.is_instant() {
            return Pin::new(stream).poll_read(cx, out);
        }
        // Each piece has a delay and headers of its own, so its size must not be that of a reader who takes a byte at a time.
        let mut scratch = [0; PIECE];
        while !self.ended && self.bytes < IN_FLIGHT {
            held_until = limited.then(|| crossing.full_for(now)).flatten().map(|full| now + full);
            if held_until.is_some() {
                break;
            }
            let Poll::Ready(read) = Pin::new(&mut *stream).poll_read(cx, &mut scratch) else { break };
            let latency = crossing.conditioner.latency();
            let count = read.as_ref().map_or(0, |count| *count);
            (self.ended, self.bytes) = (count == 0, self.bytes + count);
            let left = if limited { crossing.pass(Up, count, now) } else { now };
            self.travelling.push_back((left + latency, read.map(|count| Bytes::copy_from_slice(&scratch[..count]))));
        }
        while let Some((due, piece)) = self.travelling.pop_front_if(|(due, _)| *due <= now) {
            let count = piece.as_ref().map_or(0, Bytes::len);
            self.landing.push_back((if limited { crossing.pass(Down, count, due) } else { due }, piece));
        }
        let cut = !self.landing.is_empty() && crossing.is_cut();
        if let Some((due, piece)) = self.landing.pop_front_if(|(due, _)| *due <= now && !cut) {
            let mut piece = piece?;
            let count = piece.len().min(out.len());
            piece.copy_to_slice(&mut out[..count]);
            self.bytes -= count;
            if !piece.is_empty() {
                self.landing.push_front((due, Ok(piece)));
            }
            return Poll::Ready(Ok(count));
        }
        let landing = self.landing.front().map(|(due, _)| if cut { now + RECHECK } else { *due });
        match [held_until, self.travelling.front().map(|(due, _)| *due), landing].into_iter().flatten().min() {
            Some(next) => self.alarm.set(next, cx),
            None if self.ended => return Poll::Ready(Ok(0)),
            None => {}
        }
        Poll::Pending
    }
}
