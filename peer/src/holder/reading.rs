//! How much one player may read at a holder.

use std::time::Duration;

use amphora_proto::wire::request::Op;
use amphora_proto::{Certificate, RateLimiter, WorldTime, wire};
use parking_lot::Mutex;

use super::screening::Refusal;

/// Repair's requests in a second. It is far above what an honest holder asks, and apart from `read_rate`, which may be low.
const OF_REPAIR: u32 = 200_000;
/// The lines of the index, and the bytes of a value, that count as one more read.
const STUBS: usize = 16;
const BYTES: usize = 16 << 10;

pub(super) struct Reading {
    of_games: Mutex<RateLimiter>,
    of_repair: Mutex<RateLimiter>,
}

impl Default for Reading {
    fn default() -> Self {
        let of_repair = RateLimiter::new("the limit", "reads for repair", Duration::from_secs(1));
        Self { of_games: Mutex::new(RateLimiter::of_reads()), of_repair: Mutex::new(of_repair) }
    }
}

impl Reading {
    /// Answers a request unless its player is past its limit. `rate` is the world's `read_rate`.
    pub(super) fn limit(
        &self,
        caller: &Certificate,
        request: wire::Request,
        (rate, now): (u32, WorldTime),
        answer: impl FnOnce(wire::Request) -> Result<wire::Reply, Refusal>,
    ) -> Result<wire::Reply, Refusal> {
        let (limiter, rate, again) = match request.op {
            Some(Op::Get(_) | Op::Scan(_) | Op::Usage(_)) => (&self.of_games, rate, false),
            Some(Op::Copy(_) | Op::List(_) | Op::Lookup(_) | Op::Summarize(_) | Op::Annals(_)) => {
                (&self.of_repair, OF_REPAIR, true)
            }
            _ => return answer(request),
        };
        limiter.lock().admit(&caller.player, 1, rate, now).map_err(|refusal| (refusal, again))?;
        let reply = answer(request)?;
        let bytes = reply.record.as_ref().and_then(|record| record.content.as_ref()).map_or(0, |content| content.len());
        let more = (reply.stubs.len() + reply.usage.len()) / STUBS + bytes / BYTES;
        if more > 0 {
            limiter.lock().charge(&caller.player, more, rate, now);
        }
        Ok(reply)
    }
}
