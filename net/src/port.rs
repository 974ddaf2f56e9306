//! Taking a port, and getting it back from QUIC.
//!
//! quinn keeps its socket until every connection has drained, which nothing outside it can hasten.
//! That takes 3 s if a dial was under way. A connection whose first packet already closes it, as from
//! a node that began to dial before this one was up, drains only at the idle timeout.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::transport::IDLE;

const USUAL_DRAIN: Duration = Duration::from_secs(4);
const RECHECK: Duration = Duration::from_millis(5);

/// Ports that closed endpoints of this process may still have, and until when.
static DRAINING: Mutex<Vec<(u16, Instant)>> = Mutex::new(Vec::new());

/// Below the ports that Linux, macOS and Windows give to whoever asks for any.
const LASTING: Range<u16> = 20_000..25_000;
/// Shares no factor with the size of that range, and clears a block of 100 that Windows has reserved.
const STRIDE: u16 = 101;

/// A port to try for a node that must get it back after a stop. The system gives it to nobody
/// meanwhile, and this process comes to it again only after all the others.
pub(crate) fn lasting() -> u16 {
    static LAST: LazyLock<Mutex<u16>> = LazyLock::new(|| Mutex::new(rand::random_range(LASTING)));
    let mut last = LAST.lock();
    *last = LASTING.start + (*last - LASTING.start + STRIDE) % (LASTING.end - LASTING.start);
    *last
}

/// An address that nobody has for UDP or TCP. libp2p lets TCP listeners share a port, so it
/// would not notice that one is in use.
pub(crate) fn free(address: SocketAddr) -> io::Result<SocketAddr> {
    let address = TcpListener::bind(address)?.local_addr()?;
    match UdpSocket::bind(address) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => Err(error),
        _ => Ok(address),
    }
}

pub(crate) fn is_taken_for_udp(address: SocketAddr) -> bool {
    UdpSocket::bind(address).is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
}

async fn wait_until_free(address: SocketAddr, deadline: Instant) {
    while free(address).is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) && Instant::now() < deadline {
        sleep(RECHECK).await;
    }
}

/// Notes that an endpoint has stopped, however it did.
pub(crate) struct Lease(pub(crate) u16);

impl Drop for Lease {
    fn drop(&mut self) {
        let mut draining = DRAINING.lock();
        draining.retain(|(_, until)| Instant::now() < *until);
        draining.push((self.0, Instant::now() + IDLE + USUAL_DRAIN));
    }
}

/// Waits for a stopped endpoint's port, as long as that usually takes.
pub(crate) async fn release(address: SocketAddr) {
    wait_until_free(address, Instant::now() + USUAL_DRAIN).await;
}

/// Waits for a port if a stopped endpoint of this process still has it.
pub(crate) async fn reclaim(address: SocketAddr) {
    let until = DRAINING.lock().iter().rfind(|(port, _)| *port == address.port()).map(|(_, until)| *until);
    // An endpoint that runs has the TCP port too.
    if let Some(until) = until.filter(|_| TcpListener::bind(address).is_ok()) {
        wait_until_free(address, until).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_lasting_port_is_offered_before_any_is_offered_again() {
        let mut offered: Vec<_> = LASTING.map(|_| lasting()).collect();
        offered.sort();
        assert!(offered.into_iter().eq(LASTING));
    }
}
