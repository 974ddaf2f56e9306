//! Insertions and deletions: who may order one, and what has become of each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use amphora::limits::NAME_BYTES;
use amphora::{Error, Name, Node, hooks};
use axum::http::StatusCode;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;
use tokio_util::io::StreamReader;
use tokio_util::sync::CancellationToken;

use super::challenge::{self, Challenger};
use super::link::Link;
use super::objects::{Objects, name_value, object_name};
use super::packet::{Interest, components};
use super::producer::Producer;
use super::status::Status;
use super::tlv::{elements, encode, encode_integer, kind};
use super::trust::Key;

const RUNNING: usize = 16;
/// Commands that are remembered. Each stays until its challenge has run out, so that it cannot be given again.
const REMEMBERED: usize = 16_384;

#[derive(Clone, Copy)]
pub(super) enum Verb {
    Insert,
    Delete,
}

/// A command's status, and when it ended.
type Entry = (Status, Option<Instant>);

pub(super) struct Commands {
    node: Node,
    objects: Arc<Objects>,
    /// Objects are changed only under this.
    prefix: Name,
    /// What each status is named under.
    statuses: Vec<u8>,
    keys: Vec<Key>,
    challenger: Challenger,
    running: Arc<Semaphore>,
    /// By a digest of what was signed.
    known: Mutex<HashMap<Vec<u8>, Entry>>,
    stopping: CancellationToken,
}

impl Commands {
    pub(super) fn new(
        node: Node,
        objects: Arc<Objects>,
        (prefix, statuses): (Name, Vec<u8>),
        keys: Vec<Key>,
        stopping: CancellationToken,
    ) -> Self {
        let (challenger, running) = (Challenger::new(Instant::now()), Arc::new(Semaphore::new(RUNNING)));
        Self { node, objects, prefix, statuses, keys, challenger, running, known: Mutex::default(), stopping }
    }

    pub(super) fn challenge(&self) -> Vec<u8> {
        self.challenger.make(Instant::now())
    }

    pub(super) fn status(&self, id: &[u8]) -> Status {
        let unknown =
            || Status::new(StatusCode::NOT_FOUND, "not_found: this face has had no such command, or has forgotten it");
        self.known.lock().get(id).map_or_else(unknown, |(status, _)| status.clone())
    }

    /// The object that a command's parameters name and, for an insertion, where its segments are.
    fn read_parameters(&self, verb: Verb, parameters: &[u8]) -> Result<(Name, Vec<u8>), Error> {
        let names = elements(parameters).ok().filter(|names| names.iter().all(|name| name.kind == kind::NAME));
        // Under a name that is used again, a cache could give the segments of an earlier value.
        let is_versioned = |path: &[u8]| {
            path.len() <= NAME_BYTES
                && components(path).is_ok_and(|parts| parts.last().is_some_and(|last| last.kind == kind::VERSION))
        };
        let (object, path) = match (verb, names.as_deref()) {
            (Verb::Insert, Some([object, path])) if is_versioned(path.value) => (object, path.value),
            (Verb::Delete, Some([object])) => (object, &[][..]),
            (Verb::Insert, _) => {
                let wanted =
                    "the parameters must be two Names: the object's, and that of its segments, which ends in a version";
                return Err(Error::BadRequest(wanted.into()));
            }
            (Verb::Delete, _) => return Err(Error::BadRequest("the parameters must be the object's Name".into())),
        };
        match object_name(object.value)? {
            object if object.starts_with(&self.prefix) => Ok((object, path.to_vec())),
            object => Err(Error::Forbidden(format!("{object} is not under {}, which this face serves", self.prefix))),
        }
    }

    /// Starts a command that came on `link`, or refuses it.
    pub(super) fn order(
        self: &Arc<Self>,
        verb: Verb,
        challenge: &[u8],
        interest: &Interest,
        link: &Arc<Link>,
    ) -> Result<Status, Status> {
        let signature =
            interest.signature.as_ref().ok_or(Error::Unauthenticated("a command must be a signed Interest".into()))?;
        if !self.challenger.is_good(challenge, Instant::now()) {
            return Err(Error::Unauthenticated(
                "the challenge is not this face's, or is over a minute old; fetch another".into(),
            )
            .into());
        }
        let key = self.keys.iter().find(|key| key.signed(signature)).cloned();
        let key = key.ok_or(Error::Forbidden("the command is not signed by a key that --ndn-trust lists".into()))?;
        let (object, path) = self.read_parameters(verb, &interest.parameters)?;

        let id = Sha256::digest(&signature.covered)[..16].to_vec();
        let follow = [&self.statuses[..], &encode(kind::GENERIC, &[&id])].concat();
        let mut known = self.known.lock();
        known.retain(|_, (_, ended)| ended.is_none_or(|ended| ended.elapsed() < 2 * challenge::LIFE));
        if known.contains_key(&id) {
            return Err(
                Status::new(StatusCode::CONFLICT, "conflict: this command has been given before").naming(follow)
            );
        }
        let permit = self.running.clone().try_acquire_owned().ok().filter(|_| known.len() < REMEMBERED);
        let permit = permit.ok_or(Error::RateLimited("this face has as many commands as it takes".into()))?;
        let accepted = Status::new(StatusCode::ACCEPTED, "running").naming(follow);
        known.insert(id.clone(), (accepted.clone(), None));

        let (commands, producer) = (self.clone(), Producer { link: link.clone(), path, key });
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(async move {
            let status = commands.run(verb, object, producer).await.unwrap_or_else(Status::from);
            commands.known.lock().insert(id, (status, Some(Instant::now())));
            drop(permit);
        }));
        Ok(accepted)
    }

    async fn run(&self, verb: Verb, object: Name, producer: Producer) -> Result<Status, Error> {
        match verb {
            Verb::Insert => {
                let written = self.node.upload(&object, StreamReader::new(producer.fetch()), None).safe().await?;
                let versioned =
                    [name_value(&object), encode_integer(kind::VERSION, hooks::time_of(written.version))].concat();
                Ok(Status::new(StatusCode::OK, "stored").naming(versioned))
            }
            Verb::Delete => {
                self.node.delete(&object).safe().await?;
                self.objects.close(&object);
                Ok(Status::new(StatusCode::OK, "deleted"))
            }
        }
    }
}
