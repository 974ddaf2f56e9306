//! The sending side of one connection, and the Interests that the face has itself sent on it.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::packet::Data;
use super::tlv::{encode, encode_integer, kind};

/// Packets that wait to be written.
const QUEUE: usize = 32;
const LIFETIME: Duration = Duration::from_secs(3);

pub(super) struct Link {
    outgoing: mpsc::Sender<Vec<u8>>,
    /// By name. Only running insertions add to it.
    expected: Mutex<HashMap<Vec<u8>, Vec<oneshot::Sender<Data>>>>,
}

impl Link {
    /// With the packets that are to be written.
    pub(super) fn new() -> (Self, mpsc::Receiver<Vec<u8>>) {
        let (outgoing, packets) = mpsc::channel(QUEUE);
        (Self { outgoing, expected: Mutex::default() }, packets)
    }

    pub(super) async fn send(&self, packet: Vec<u8>) {
        let _ = self.outgoing.send(packet).await;
    }

    /// Sends one Interest. None if its lifetime passes, it gets a Nack, or the connection closes.
    pub(super) async fn express(&self, name: &[u8]) -> Option<Data> {
        let (answer, answered) = oneshot::channel();
        {
            let expected = &mut *self.expected.lock();
            expected.retain(|_, waiting| {
                waiting.retain(|answer| !answer.is_closed());
                !waiting.is_empty()
            });
            expected.entry(name.to_vec()).or_default().push(answer);
        }
        let (nonce, lifetime) = (
            encode(kind::NONCE, &[&rand::random::<[u8; 4]>()]),
            encode_integer(kind::LIFETIME, LIFETIME.as_millis() as u64),
        );
        let interest = encode(kind::INTEREST, &[&encode(kind::NAME, &[name]), &nonce, &lifetime]);
        let exchange = async {
            self.send(interest).await;
            tokio::select! { data = answered => data.ok(), () = self.outgoing.closed() => None }
        };
        tokio::time::timeout(LIFETIME, exchange).await.ok().flatten()
    }

    /// Takes the Data for a name or, given none, a Nack. What nobody has asked for is dropped.
    pub(super) fn receive(&self, name: &[u8], data: Option<&Data>) {
        let waiting = self.expected.lock().remove(name).unwrap_or_default();
        waiting
            .into_iter()
            .zip(std::iter::repeat(data).map_while(|data| data))
            .for_each(|(answer, data)| _ = answer.send(data.clone()));
    }
}
