//! Calls to the directory, whichever member leads it.

use std::collections::HashMap;
use std::time::Duration;

use amphora_proto::wire::directory_client;
use amphora_proto::{Contact, Error, NodeId, Result, Role, status};
use futures::FutureExt;
use futures::future::select_ok;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{Channel, Endpoint, Lane};

/// The metadata key under which a member that does not lead gives the leader's address, or nothing.
pub const LEADER_HINT: &str = "leader";
/// A member that takes longer than this is passed over.
const ATTEMPT: Duration = Duration::from_millis(2500);
/// The pause when every member has been tried, as during an election.
const PAUSE: Duration = Duration::from_millis(100);
const ADDRESSES: usize = 32;

type Client = directory_client::DirectoryClient<Channel>;

/// Follows the directory's leader, and remembers its members.
pub struct DirectoryClient {
    endpoint: Endpoint,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    addresses: Vec<String>,
    members: HashMap<String, NodeId>,
    /// How many members the world lists. One may have several addresses.
    listed: usize,
    leader: Option<String>,
    /// Since when members have left every call unanswered.
    silent: HashMap<NodeId, Instant>,
}

impl DirectoryClient {
    /// A client that starts from these addresses.
    pub fn new(endpoint: Endpoint, addresses: Vec<String>) -> Self {
        Self { endpoint, known: Mutex::new(Known { addresses, ..Known::default() }) }
    }

    /// Learns the current members. Other addresses stay, as the way in may differ from where this node is.
    pub(crate) fn remember(&self, members: &[Contact]) {
        let mut known = self.known.lock();
        known.listed = members.len();
        for address in members.iter().flat_map(|member| &member.addresses) {
            if !known.addresses.contains(address) {
                known.addresses.insert(0, address.clone());
            }
        }
        known.addresses.truncate(ADDRESSES);
    }

    /// Stays connected to every member, so that this node has a place at each one's relay.
    pub(crate) async fn stay_connected(&self, members: impl Fn() -> Vec<Contact>) {
        loop {
            if members().iter().any(|member| !self.endpoint.is_connected(member.id)) {
                let addresses = self.known.lock().addresses.clone();
                futures::future::join_all(addresses.into_iter().map(|address| self.connect(address))).await;
            }
            sleep(ATTEMPT).await;
        }
    }

    /// Makes a call that changes nothing, or whose change the caller does not wait on.
    pub async fn ask<T, F>(&self, patience: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.change(patience, call).await.map_err(|error| match error {
            Error::OutcomeUnknown(why) => Error::Unavailable(why),
            error => error,
        })
    }

    /// Makes a call, and repeats it at other members until one answers. So it must be safe to repeat.
    pub async fn change<T, F>(&self, patience: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let deadline = Instant::now() + patience;
        let (mut tried, mut unanswered, mut why) = (Vec::new(), false, "no member answers".to_string());
        while let Ok(reached) = timeout_at(deadline, self.reach(&tried)).await {
            let (address, member, channel) = match reached {
                Ok(reached) => reached,
                Err(error @ (Error::Unauthenticated(_) | Error::BadRequest(_))) if tried.is_empty() => {
                    return Err(error);
                }
                Err(error) => {
                    if std::mem::take(&mut tried).is_empty() {
                        why = error.to_string();
                    }
                    sleep(PAUSE).await;
                    continue;
                }
            };
            let mut hint = None;
            // However late this node is, a dead member leaves time for another.
            let most = if self.known.lock().listed == 1 { patience } else { ATTEMPT.max(patience / 3) };
            let (asked, attempt) = (Instant::now(), self.endpoint.lag().stretch(ATTEMPT).min(most));
            let answer = timeout_at(deadline.min(asked + attempt), call(Client::new(channel))).await;
            if answer.is_ok() {
                self.known.lock().silent.remove(&member);
            }
            match answer {
                Ok(Ok(reply)) => {
                    self.known.lock().leader = Some(address);
                    return Ok(reply.into_inner());
                }
                Ok(Err(refused)) if refused.metadata().contains_key(LEADER_HINT) => {
                    hint = refused
                        .metadata()
                        .get(LEADER_HINT)
                        .and_then(|hint| hint.to_str().ok())
                        .filter(|hint| !hint.is_empty())
                        .map(String::from);
                    why = status::from_status(refused).to_string();
                }
                Ok(Err(failed)) => match status::from_status(failed) {
                    Error::OutcomeUnknown(reason) => (unanswered, why) = (true, reason),
                    refusal => return Err(refusal),
                },
                Err(_) if patience < ATTEMPT / 2 => unanswered = true,
                Err(_) => {
                    (unanswered, why) = (true, format!("the member at {address} does not answer"));
                    self.pass_over(&address, member, asked).await;
                }
            }
            tried.push(address);
            self.known.lock().leader = hint;
            if Instant::now() >= deadline {
                break;
            }
        }
        let message = format!("the directory is down or out of reach: {why}");
        Err(if unanswered { Error::OutcomeUnknown(message) } else { Error::Unavailable(message) })
    }

    /// Puts a silent member last. Its connection goes once this node's lateness cannot be the cause, as a new one costs far more.
    async fn pass_over(&self, address: &str, member: NodeId, asked: Instant) {
        let since = {
            let known = &mut *self.known.lock();
            known.addresses.sort_by_key(|other| other == address);
            *known.silent.entry(member).or_insert(asked)
        };
        if since.elapsed() >= self.endpoint.lag().forbearance() {
            self.known.lock().silent.remove(&member);
            self.endpoint.disconnect(member).await;
        }
    }

    /// The leader if it is known and answers, else whichever other member connects first.
    async fn reach(&self, tried: &[String]) -> Result<(String, NodeId, Channel)> {
        let (leader, mut others) = {
            let known = self.known.lock();
            (known.leader.clone().filter(|leader| !tried.contains(leader)), known.addresses.clone())
        };
        others.retain(|address| !tried.contains(address));
        if let Some(leader) = leader {
            if let Ok(Ok(reached)) = timeout(ATTEMPT / 2, self.connect(leader)).await {
                return Ok(reached);
            }
            self.known.lock().leader = None;
        }
        if others.is_empty() {
            return Err(Error::Unavailable("no member leads".into()));
        }
        select_ok(others.into_iter().map(|address| self.connect(address).boxed())).await.map(|(reached, _)| reached)
    }

    async fn connect(&self, address: String) -> Result<(String, NodeId, Channel)> {
        let at = |error| match error {
            Error::Unavailable(why) => Error::Unavailable(format!("{address}: {why}")),
            error => error,
        };
        let known = self.known.lock().members.get(&address).copied();
        let member = match known.filter(|member| self.endpoint.is_connected(*member)) {
            Some(member) => member,
            None => {
                let certificate = self.endpoint.dial(&address).await.map_err(at)?;
                if certificate.role != Role::Directory {
                    return Err(Error::Unavailable(format!(
                        "{address}: the node there is not a member of the directory"
                    )));
                }
                self.known.lock().members.insert(address.clone(), certificate.key);
                certificate.key
            }
        };
        let channel = self.endpoint.channel(member, Lane::Play).await.map_err(at)?;
        Ok((address, member, channel))
    }
}
