//! Sending each Interest to the part that answers it.

use std::sync::Arc;

use amphora::{Error, Name, Node};

use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::commands::{Commands, Verb};
use super::link::Link;
use super::objects::{Objects, name_value};
use super::packet::{Interest, PACKET_BYTES, components};
use super::signer::{Draft, Signer};
use super::status::Status;
use super::tlv::{encode, kind};
use super::trust::Key;

/// Why the network does not answer an Interest. Unlike Data, no cache keeps that.
#[derive(Clone, Copy)]
pub(super) enum Nack {
    /// It may be answered later.
    Congestion = 50,
    NoRoute = 150,
}

pub(super) struct Router {
    prefix: Vec<u8>,
    /// What the face's own names are under.
    own: Vec<u8>,
    signer: Signer,
    objects: Arc<Objects>,
    commands: Arc<Commands>,
}

/// The values of a name's components.
fn words(name: &[u8]) -> Vec<&[u8]> {
    components(name).unwrap_or_default().into_iter().map(|part| part.value).collect()
}

impl Router {
    pub(super) fn new(node: Node, prefix: Name, keys: Vec<Key>, stopping: CancellationToken) -> Self {
        let (served, objects) = (name_value(&prefix), Arc::new(Objects::new(node.clone())));
        let own = [&served[..], &encode(kind::KEYWORD, &[b"amphora"])].concat();
        let statuses = [&own[..], &encode(kind::GENERIC, &[b"status"])].concat();
        let commands = Arc::new(Commands::new(node.clone(), objects.clone(), (prefix, statuses), keys, stopping));
        Self { prefix: served, signer: Signer::new(node, &own), own, objects, commands }
    }

    /// The Data for an Interest that came on `link`.
    pub(super) async fn answer(&self, interest: &Interest, link: &Arc<Link>) -> Result<Vec<u8>, Nack> {
        let name = &interest.name[..];
        let is_for_the_key =
            name.len() > self.own.len() && interest.can_be_prefix && self.signer.locator.starts_with(name);
        let data = if is_for_the_key || name == self.signer.locator {
            self.signer.certificate()
        } else if let Some(rest) = name.strip_prefix(&self.own[..]) {
            self.signer.sign(&self.control(&words(rest), interest, link))
        } else if let [b"localhost" | b"localhop", b"nfd", b"rib", b"register" | b"unregister", route, ..] =
            words(name)[..]
        {
            // A producer takes this for a forwarder. Its segments are asked for on its own connection in any case.
            self.signer.sign(&Draft::passing(name, Status::registered(route).encode()))
        } else if name.starts_with(&self.prefix) {
            self.signer.sign(&self.object(interest).await?)
        } else {
            return Err(Nack::NoRoute);
        };
        let is_wanted = interest.digest.as_ref().is_none_or(|digest| digest[..] == Sha256::digest(&data)[..]);
        (is_wanted && data.len() <= PACKET_BYTES).then_some(data).ok_or(Nack::NoRoute)
    }

    fn control(&self, words: &[&[u8]], interest: &Interest, link: &Arc<Link>) -> Draft {
        let order = |verb, challenge| {
            self.commands.order(verb, challenge, interest, link).unwrap_or_else(|refusal| refusal).encode()
        };
        let content = match words {
            [b"challenge"] => self.commands.challenge(),
            [b"insert", challenge, ..] => order(Verb::Insert, challenge),
            [b"delete", challenge, ..] => order(Verb::Delete, challenge),
            [b"status", id] => self.commands.status(id).encode(),
            _ => return Draft::nack(&interest.name, "not_found", "this face has no such name"),
        };
        Draft::passing(&interest.name, content)
    }

    async fn object(&self, interest: &Interest) -> Result<Draft, Nack> {
        match self.objects.answer(interest).await {
            Ok(Some(draft)) => Ok(draft),
            Ok(None) => Ok(Draft::nack(&interest.name, "not_found", "there is no such object, version or segment")),
            Err(error @ (Error::BadName(_) | Error::BadRequest(_) | Error::Forbidden(_))) => {
                Ok(Draft::nack(&interest.name, error.code(), &error.to_string()))
            }
            // A read that cannot tell must not pass for "not found".
            Err(error) => {
                tracing::debug!("cannot answer an Interest: {error}");
                Err(Nack::Congestion)
            }
        }
    }
}
