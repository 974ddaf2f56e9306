//! Hiding a node's address from other players.
//!
//! Whoever is dialled learns the dialler's address, and any player can tell a node where to dial. So a hidden node dials only
//! sockets that its invite, a member or the signed map has named, and reaches all others through the members' relays.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

/// Far more than members and keepers have at one time.
const SOCKETS: usize = 4096;

#[derive(Default)]
pub(crate) struct Veil {
    drawn: AtomicBool,
    trusted: Mutex<HashSet<SocketAddr>>,
}

impl Veil {
    pub(crate) fn draw(&self) {
        self.drawn.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_drawn(&self) -> bool {
        self.drawn.load(Ordering::Relaxed)
    }

    /// Notes sockets of a member or a keeper.
    pub(crate) fn trust(&self, sockets: &[SocketAddr]) {
        let mut trusted = self.trusted.lock();
        if trusted.len() > SOCKETS {
            trusted.clear();
        }
        // A multiaddress has no scope.
        trusted.extend(sockets.iter().map(|socket| SocketAddr::new(socket.ip(), socket.port())));
    }

    pub(crate) fn allows(&self, socket: SocketAddr) -> bool {
        !self.is_drawn() || self.trusted.lock().contains(&socket)
    }
}
