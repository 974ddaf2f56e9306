//! Reading a greeting, which is the first thing that anybody at all can send a node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use amphora_proto::{Certificate, Contact, Error, NodeId, Refusals, Result, wire};
use prost::Message;

/// The version of the wire protocol. Nodes speak only to their own.
pub(crate) const PROTOCOL: u32 = 3;

/// What a node said of itself when it connected.
#[derive(Debug)]
pub(crate) struct Remote {
    pub(crate) contact: Contact,
    pub(crate) certificate: Result<Arc<Certificate>>,
    pub(crate) incarnation: u64,
    pub(crate) holder: bool,
    pub(crate) depth: u8,
    /// Where it sees this node.
    pub(crate) observed: Option<SocketAddr>,
    /// Whether this node had no certificate to show it.
    pub(crate) takes_us_for_a_stranger: bool,
    /// Whether it had no other connection to this node. Any that this node has then leads nowhere.
    pub(crate) afresh: bool,
    /// Its limit of connections, if it has none to spare.
    pub(crate) full: u32,
    /// At a member, the bytes of its calls that are being served.
    pub(crate) load: AtomicUsize,
}

impl Remote {
    /// Reads what node `id` sent. `check` is given a certificate that the world has issued.
    pub(crate) fn read(
        id: NodeId,
        body: &[u8],
        world: NodeId,
        check: impl Fn(&Certificate) -> Result<()>,
    ) -> Result<Self> {
        let hello = wire::Hello::decode(body).map_err(|_| Error::malformed("a greeting"))?;
        if hello.protocol != PROTOCOL {
            let older = if hello.protocol < PROTOCOL { "the other side" } else { "this one" };
            let message = format!(
                "the other side speaks protocol {} and this release speaks {PROTOCOL}; upgrade {older}",
                hello.protocol
            );
            return Err(Error::Unauthenticated(message));
        }
        if hello.world[..] != world.0 {
            return Err(Error::Unauthenticated(
                "the node at that address belongs to another world; ask for a fresh invite".into(),
            ));
        }
        let certificate = match &hello.certificate[..] {
            [] => Err(Error::Unauthenticated("the node has no certificate".into())),
            encoded => Certificate::verify(world, encoded)
                .and_then(|certificate| check(&certificate).map(|()| Arc::new(certificate))),
        };
        Ok(Self {
            contact: Contact::bounded(id, &hello.addresses),
            holder: hello.holder && certificate.is_ok(),
            depth: hello.depth.try_into().unwrap_or(u8::MAX),
            incarnation: hello.incarnation,
            observed: hello.observed.parse().ok(),
            takes_us_for_a_stranger: false,
            afresh: !hello.connected,
            full: hello.full,
            load: AtomicUsize::new(0),
            certificate,
        })
    }
}
