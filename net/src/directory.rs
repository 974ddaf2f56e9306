//! Calls to the directory, whichever member leads it.

use std::collections::HashMap;
use std::time::Duration;

use amphora_proto::wire::{self, directory_client};
use amphora_proto::{Contact, Error, NodeId, Result, Role, status};
use futures::FutureExt;
use futures::future::{join_all, select_ok};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{Channel, Endpoint, Lane};

/// The metadata key under which a member that does not lead gives the leader's address, or nothing.
pub const LEADER_HINT: &str = "leader";
/// A member that takes longer than this is passed over, unless it shows meanwhile that it leads.
const ATTEMPT: Duration = Duration::from_millis(2500);
/// A call that takes this long may be queued behind a large one, so the member is asked whether it is there.
const SLOW: Duration = Duration::from_millis(1000);
/// How often a node that depends on the relays makes sure of them, if nothing has gone wrong.
const ROLL_CALL: Duration = Duration::from_secs(10);
/// Its connection carries every circuit, so a member that is merely busy must have time to answer.
const ABSENT: Duration = Duration::from_secs(5);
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

    /// Stays connected to every member, so that this node has a place at each one's relay. QUIC takes
    /// half a minute to notice that a member's address has changed, so the members are asked.
    pub(crate) async fn stay_connected(&self, members: impl Fn() -> Vec<Contact>) {
        loop {
            let check = async |member: Contact| {
                let asked = timeout(self.endpoint.lag().stretch(ABSENT), self.leads(member.id));
                if self.endpoint.is_connected(member.id) && asked.await.is_err() {
                    self.endpoint.disconnect(member.id).await;
                }
            };
            join_all(members().into_iter().map(check)).await;
            let all_connected = || members().iter().all(|member| self.endpoint.is_connected(member.id));
            sleep(PAUSE).await;
            if !all_connected() {
                let addresses = self.known.lock().addresses.clone();
                join_all(addresses.into_iter().map(|address| self.connect(address, Lane::Play))).await;
            }
            let roll_call = Instant::now() + ROLL_CALL;
            sleep(SLOW).await;
            while all_connected() && Instant::now() < roll_call && timeout(SLOW, self.endpoint.setback()).await.is_err()
            {
            }
        }
    }

    /// Whether a member answers as the leader. It is the smallest call there is.
    async fn leads(&self, member: NodeId) -> bool {
        let Ok(channel) = self.endpoint.channel(member, Lane::Play).await else { return false };
        let answer = Client::new(channel)
            .report(wire::ReportRequest {
                known: Some(wire::Known { world: u64::MAX, ..Default::default() }),
                ..Default::default()
            })
            .await;
        answer.err().is_none_or(|refusal| {
            !refusal.metadata().contains_key(LEADER_HINT) && !status::from_status(refusal).may_have_changed()
        })
    }

    /// Returns once a member has gone for `patience` without a sign that it leads.
    async fn falls_silent(&self, member: NodeId, patience: Duration) {
        let mut heard = Instant::now();
        loop {
            let sign = async {
                sleep(SLOW).await;
                if !self.leads(member).await {
                    std::future::pending().await
                }
            };
            match timeout_at(heard + patience, sign).await {
                Ok(()) => heard = Instant::now(),
                Err(_) => return,
            }
        }
    }

    /// Makes a call that changes nothing, or whose change the caller does not wait on.
    pub async fn ask<T, F>(&self, patience: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.change(Lane::Play, patience, call).await.map_err(|error| match error {
            Error::OutcomeUnknown(why) => Error::Unavailable(why),
            error => error,
        })
    }

    /// Makes a call, and repeats it at other members until one answers. So it must be safe to repeat.
    pub async fn change<T, F>(&self, lane: Lane, patience: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let deadline = Instant::now() + patience;
        let (mut tried, mut unanswered, mut why) = (Vec::new(), false, "no member answers".to_string());
        while Instant::now() < deadline
            && let Ok(reached) = timeout_at(deadline, self.reach(&tried, lane)).await
        {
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
            let answer = tokio::select! {
                biased;
                answer = timeout_at(deadline, call(Client::new(channel))) => answer.map_err(drop),
                () = self.falls_silent(member, attempt).boxed() => Err(()),
            };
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
                // Too little time was left to judge it by.
                Err(()) if deadline < asked + ATTEMPT / 2 => unanswered = true,
                // It has shown signs of life, or it would have been passed over sooner.
                Err(()) if Instant::now() >= deadline && deadline > asked + attempt => {
                    (unanswered, why) = (true, format!("the member at {address} has yet to finish"))
                }
                Err(()) => {
                    (unanswered, why) = (true, format!("the member at {address} does not answer"));
                    self.pass_over(&address, member, asked).await;
                }
            }
            tried.push(address);
            self.known.lock().leader = hint;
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
    async fn reach(&self, tried: &[String], lane: Lane) -> Result<(String, NodeId, Channel)> {
        let (leader, mut others) = {
            let known = self.known.lock();
            (known.leader.clone().filter(|leader| !tried.contains(leader)), known.addresses.clone())
        };
        others.retain(|address| !tried.contains(address));
        if let Some(leader) = leader {
            if let Ok(Ok(reached)) = timeout(ATTEMPT / 2, self.connect(leader, lane)).await {
                return Ok(reached);
            }
            self.known.lock().leader = None;
        }
        if others.is_empty() {
            return Err(Error::Unavailable("no member leads".into()));
        }
        select_ok(others.into_iter().map(|address| self.connect(address, lane).boxed()))
            .await
            .map(|(reached, _)| reached)
    }

    async fn connect(&self, address: String, lane: Lane) -> Result<(String, NodeId, Channel)> {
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
        let channel = self.endpoint.channel(member, lane).await.map_err(at)?;
        Ok((address, member, channel))
    }
}
