//! A lane's libp2p stream as tokio's, for hyper. It waits its turn if the lane yields, and gives receipts.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures::{AsyncRead as _, AsyncWrite as _};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::alarm::Alarm;
use crate::frames::{self, Frame};
use crate::hello::Gate;
use crate::routing::Way;
use crate::streams::Lent;
use crate::uplink::{Demand, Receipt, Turn};
use crate::{Lane, Progress};

/// What is taken from the writer, and read from the stream, at once.
const CHUNK: usize = 64 << 10;
const LEAST_ROOM: usize = 2048;
/// In the play lane, a write gets a receipt for every this many bytes, which shows that it is moving.
const MILESTONE: usize = 2720;
/// A smaller frame is a request or a sign of life, and no progress of anything large.
const SUBSTANTIAL: usize = 256;
/// Frames that await a receipt. An honest receiver never lets it come to this.
const FLIGHTS: usize = 8192;
/// What is read ahead in search of receipts, while hyper writes and does not read.
const READ_AHEAD: usize = 1 << 20;

fn clock(time: Instant) -> u32 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    time.saturating_duration_since(*EPOCH).as_micros() as u32
}

struct Flight {
    sent: Instant,
    clock: u32,
    bytes: usize,
    /// Whether the pacer counts it.
    paced: bool,
}

/// What has been read from the stream. In order: data that is yet to be taken, and bytes that are yet to be parsed.
#[derive(Default)]
struct Incoming {
    /// All of it has been zeroed, since libp2p reads only into such memory.
    buffer: Vec<u8>,
    data: VecDeque<std::ops::Range<usize>>,
    parsed: usize,
    filled: usize,
    /// Whether the last read took all the room that there was.
    crowded: bool,
    ended: bool,
}

impl Incoming {
    fn room(&mut self) -> &mut [u8] {
        if self.data.is_empty() {
            self.buffer.copy_within(self.parsed..self.filled, 0);
            (self.parsed, self.filled) = (0, self.filled - self.parsed);
        }
        let roomier = if self.crowded { (4 * self.buffer.len()).min(CHUNK) } else { 0 };
        self.buffer.resize(self.buffer.len().max(roomier).max(self.filled + LEAST_ROOM), 0);
        &mut self.buffer[self.filled..]
    }

    fn take(&mut self, out: &mut ReadBuf<'_>) {
        while let Some(data) = self.data.front_mut().filter(|_| out.remaining() > 0) {
            let end = data.end.min(data.start + out.remaining());
            out.put_slice(&self.buffer[std::mem::replace(&mut data.start, end)..end]);
            self.data.pop_front_if(|data| data.start == data.end);
        }
    }
}

pub(crate) struct Paced {
    lent: Lent,
    lane: Lane,
    way: Way,
    gate: Arc<Gate>,
    progress: Progress,
    incoming: Incoming,
    /// Marked frames that have had no receipt, and when the last came.
    owed: (usize, u32),
    /// Frames that the stream has yet to take, and how much of them it has.
    outgoing: (Vec<u8>, usize),
    flights: VecDeque<Flight>,
    in_flight: usize,
    turn: Option<Turn>,
    alarm: Alarm,
}

impl Paced {
    pub(crate) fn new(lent: Lent, lane: Lane, way: Way, gate: Arc<Gate>) -> Self {
        Self {
            lent,
            lane,
            way,
            gate,
            progress: Progress::default(),
            incoming: Incoming::default(),
            owed: (0, 0),
            outgoing: (Vec::new(), 0),
            flights: VecDeque::new(),
            in_flight: 0,
            turn: None,
            alarm: Alarm::default(),
        }
    }

    pub(crate) fn progress(&self) -> Progress {
        self.progress.clone()
    }

    /// Reads once from the stream, and takes in the frames that this completes.
    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let room = self.incoming.room();
        let (size, count) = (room.len(), ready!(Pin::new(&mut self.lent.stream).poll_read(cx, room))?);
        (self.incoming.crowded, self.incoming.ended) = (count == size, count == 0);
        self.incoming.filled += count;
        let mut receipt = None;
        let Incoming { buffer, data, parsed, filled, .. } = &mut self.incoming;
        while let Some((frame, length)) = Frame::read(&buffer[*parsed..*filled])? {
            *parsed += length;
            match frame {
                Frame::Data { bytes, marked } => {
                    data.extend(Some(*parsed - bytes.len()..*parsed).filter(|_| !bytes.is_empty()));
                    if marked {
                        self.owed = (self.owed.0 + 1, clock(Instant::now()));
                    }
                    if marked && bytes.len() >= SUBSTANTIAL {
                        self.progress.note();
                    }
                }
                Frame::Receipt { frames, clock } => {
                    receipt = Some((frames + receipt.map_or(0, |(earlier, _)| earlier), clock))
                }
            }
        }
        Poll::Ready(receipt.map_or(Ok(()), |(frames, clock)| self.land(frames, clock)))
    }

    fn land(&mut self, frames: usize, clock: u32) -> io::Result<()> {
        let last = frames.checked_sub(1).and_then(|last| self.flights.get(last));
        let last = last.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "a receipt for nothing"))?;
        let now = Instant::now();
        let mut receipt = Receipt { bytes: 0, one_way: clock.wrapping_sub(last.clock), round_trip: now - last.sent };
        for flight in self.flights.drain(..frames) {
            receipt.bytes += if flight.paced { flight.bytes } else { 0 };
            if flight.bytes >= SUBSTANTIAL {
                self.progress.note();
            }
        }
        if receipt.bytes > 0 {
            self.in_flight -= receipt.bytes;
            self.gate.uplink.acknowledge(self.way.id, receipt, now);
        }
        Ok(())
    }

    /// Hands the stream what is waiting, and any receipt that is owed.
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (frames, taken) = &mut self.outgoing;
        loop {
            while *taken < frames.len() {
                match ready!(Pin::new(&mut self.lent.stream).poll_write(cx, &frames[*taken..]))? {
                    0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    count => *taken += count,
                }
            }
            frames.clear();
            *taken = 0;
            if self.owed.0 == 0 {
                return Poll::Ready(Ok(()));
            }
            let count = self.owed.0.min(frames::MOST);
            Frame::Receipt { frames: count, clock: self.owed.1 }.write(frames);
            self.owed.0 -= count;
        }
    }

    /// Waits until some of `bytes` may go, and returns how many.
    fn poll_turn(&mut self, cx: &mut Context<'_>, path: Option<u64>, bytes: usize) -> Poll<io::Result<usize>> {
        loop {
            let world_time = Duration::from_micros(self.gate.clock.now().0);
            let demand = Demand { path, bytes, in_flight: self.in_flight, world_time };
            let again = match self.flights.len() < FLIGHTS {
                true => match self.gate.uplink.admit(demand, &mut self.turn, Instant::now()) {
                    Ok(bytes) => return Poll::Ready(Ok(bytes)),
                    Err(again) => Some(again),
                },
                false => None,
            };
            // hyper may not read again until this write is done, and the write may be waiting for a receipt.
            if self.incoming.ended || self.incoming.filled > READ_AHEAD || self.poll_receive(cx)?.is_pending() {
                again.into_iter().for_each(|again| self.alarm.set(again, cx));
                let _ = self.poll_send(cx)?;
                return if self.incoming.ended {
                    Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()))
                } else {
                    Poll::Pending
                };
            }
            // It has yet to be told of what was read for it.
            cx.waker().wake_by_ref();
        }
    }

    /// Frames the first `count` bytes of `parts`, and asks for a receipt after every `stride` of them.
    fn frame(&mut self, parts: &[IoSlice<'_>], count: usize, stride: Option<usize>, paced: bool) {
        let (mut left, mut unmarked) = (count, 0);
        for mut part in parts.iter().map(|part| &part[..]) {
            while !part.is_empty() && left > 0 {
                let length =
                    part.len().min(left).min(frames::MOST).min(stride.map_or(left, |stride| stride - unmarked));
                (left, unmarked) = (left - length, unmarked + length);
                let marked = stride == Some(unmarked) && self.flights.len() < FLIGHTS;
                Frame::Data { bytes: &part[..length], marked }.write(&mut self.outgoing.0);
                if marked {
                    let sent = Instant::now();
                    self.flights.push_back(Flight { sent, clock: clock(sent), bytes: unmarked, paced });
                }
                (part, unmarked) = (&part[length..], stride.map_or(0, |stride| unmarked % stride));
            }
        }
        self.in_flight += if paced { count } else { 0 };
    }
}

impl Drop for Paced {
    fn drop(&mut self) {
        if self.in_flight > 0 {
            self.gate.uplink.abandon(self.way.id, self.in_flight);
        }
    }
}

impl AsyncRead for Paced {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut received = Poll::Ready(());
        while self.incoming.data.is_empty() && !self.incoming.ended && received.is_ready() {
            received = self.poll_receive(cx)?;
        }
        if self.owed.0 > 0 || !self.outgoing.0.is_empty() {
            // A failure shows at the next write, and must not hide what has been read.
            let _ = self.as_mut().poll_flush(cx);
        }
        received.map(|()| self.incoming.take(out)).map(Ok)
    }
}

impl AsyncWrite for Paced {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_send(cx))?;
        let mut count = parts.iter().map(|part| part.len()).sum::<usize>().min(CHUNK);
        let path = self.gate.path(self.way);
        // With no link in the way and no budget, nothing can be slow.
        let may_be_slow = || path.is_some() || self.gate.uplink.budget().is_some();
        if self.lane.yields() && count > 0 && may_be_slow() {
            count = ready!(self.poll_turn(cx, path, count))?;
            self.frame(parts, count, Some(count), path.is_some());
        } else {
            let stride = (count >= MILESTONE && may_be_slow()).then_some(MILESTONE);
            self.frame(parts, count, stride, false);
        }
        // What the stream does not take now goes at the next write or flush.
        let _ = self.poll_send(cx)?;
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.lent.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.lent.stream).poll_close(cx)
    }
}
