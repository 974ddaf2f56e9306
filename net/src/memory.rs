//! libp2p's transport in memory, made to behave as UDP does when a node stops and starts again.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::transport::{DialOpts, ListenerId, MemoryTransport, TransportError, TransportEvent};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, Transport};

/// As often as QUIC sends its first packet again.
const RESEND: Duration = Duration::from_secs(1);

type Inner = MemoryTransport;
type Fault = <Inner as Transport>::Error;

#[derive(Default)]
pub(crate) struct Memory {
    inner: Inner,
    listeners: Vec<ListenerId>,
}

impl Transport for Memory {
    type Output = <Inner as Transport>::Output;
    type Error = Fault;
    type ListenerUpgrade = <Inner as Transport>::ListenerUpgrade;
    type Dial = BoxFuture<'static, Result<Self::Output, Fault>>;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<Fault>> {
        self.inner.listen_on(id, address).map(|()| self.listeners.push(id))
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.listeners.retain(|other| *other != id);
        self.inner.remove_listener(id)
    }

    /// Nothing says that nobody is there, so the dial goes on until its handshake times out.
    fn dial(&mut self, address: Multiaddr, options: DialOpts) -> Result<Self::Dial, TransportError<Fault>> {
        if !matches!(address.iter().next(), Some(Protocol::Memory(_))) {
            return Err(TransportError::MultiaddrNotSupported(address));
        }
        let dial = async move {
            loop {
                match Inner::default().dial(address.clone(), options) {
                    Ok(dial) => return dial.await,
                    Err(_) => tokio::time::sleep(RESEND).await,
                }
            }
        };
        Ok(dial.boxed())
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<TransportEvent<Self::ListenerUpgrade, Fault>> {
        Pin::new(&mut self.inner).poll(cx)
    }
}

/// libp2p would keep the ports for the life of the process.
impl Drop for Memory {
    fn drop(&mut self) {
        self.listeners.drain(..).for_each(|id| _ = self.inner.remove_listener(id));
    }
}
