//! A trade between two players, with no server.

use std::fmt;
use std::time::{Duration, SystemTime};

use amphora_proto::wire::write::{Action, Condition};
use amphora_proto::{Error, Name, NameKey, Refusals, Result, SignedOffer, WorldTime, check_player_name, limits, wire};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};
use tokio::time::Instant;

use crate::node::bounded;
use crate::plan::name_of;
use crate::transaction::fresh_id;
use crate::{Committed, IntoName, Node, PlannedWrite, Transaction};

/// Writes that their maker has signed, and that one other player may commit with the rights of both. It displays as the text to pass on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Offer {
    /// The player who made it.
    pub from: String,
    /// The player who may accept it.
    pub to: String,
    /// When it lapses, in world time.
    pub expires: SystemTime,
    /// All that it does. It may change any shared object that either player may, so show these before accepting.
    pub writes: Vec<PlannedWrite>,
    text: String,
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl AsRef<str> for Offer {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

/// A request to accept an offer. Await it.
#[must_use = "an offer is not accepted until this is awaited"]
pub struct Accept {
    node: Node,
    offer: Result<SignedOffer>,
    withdraw: bool,
    replaceable: Result<Vec<Bytes>>,
    id: Option<Bytes>,
    timeout: Duration,
}

impl Transaction {
    /// Signs the writes for the player `to`, instead of committing them. The offer stands for `ttl`, at most a week, and only while
    /// every object that it names stays as it is now, or as its condition says. So a write that is to make a new object says [`if_absent`](Self::if_absent). Each value is at most 16 KiB.
    pub async fn offer(self, to: impl Into<String>, ttl: Duration) -> Result<Offer> {
        let ((node, writes), to) = (self.into_plan()?, to.into());
        let session = &node.peer().session;
        check_player_name(&to)?;
        if ttl.is_zero() || ttl > limits::OFFER_TERM {
            return Err(Error::BadRequest("an offer's ttl must be above zero, and at most a week".into()));
        }
        if to == session.certificate().player {
            return Err(Error::BadRequest("an offer is for another player; commit a transaction instead".into()));
        }
        let writes = node.call(false, None, try_join_all(writes.into_iter().map(|write| settle(&node, write)))).await?;
        let (certificate, expires) = (session.certificate().encoded.clone(), (session.now() + ttl).0);
        node.describe(session.endpoint.sign_offer(wire::OfferTerms {
            certificate,
            to,
            expires,
            writes,
            id: Bytes::new(),
        })?)
    }
}

/// Ties a write to its object's present version, and encrypts its value if that is the maker's secret.
async fn settle(node: &Node, mut write: wire::Write) -> Result<wire::Write> {
    let (name, calls) = (name_of(&write)?, &node.peer().calls);
    if !node.peer().session.world().rules().policy(&name).guarded {
        return Err(Error::not_guarded(&name));
    }
    if let Some(Action::Put(value)) = &mut write.action {
        if value.content.len() > limits::INLINE_BYTES {
            return Err(Error::TooLarge(format!("the value of {name} is past an offer's limit of 16 KiB")));
        }
        if let Ok(Some(key)) = calls.access.key_for(&name) {
            (value.content, value.key_id) = (key.encrypt(&name, &value.content)?, key.id());
        }
    }
    if write.condition.is_none() && calls.access.key_for(&name).is_err() {
        // Whether another player's private object exists is that player's secret.
        write.condition = Some(Condition::IfAbsent(wire::Empty {}));
    } else if write.condition.is_none() {
        let present = calls.guarded.read(&name, Instant::now() + node.timeout()).await?;
        write.condition =
            Some(Condition::IfVersion(present.ok_or_else(|| Error::conflict(name, None))?.version().into()));
    }
    Ok(write)
}

impl Node {
    /// What an offer would do. It checks the signature, and asks no other node, so it cannot tell whether the offer still stands.
    pub fn inspect_offer(&self, offer: impl AsRef<str>) -> Result<Offer> {
        self.describe(self.parse(offer)?)
    }

    /// Commits an offer that is for this player: whole, and once. If an object has changed, the error is [`Error::Conflict`]. If the offer is
    /// another's, or has expired or been withdrawn or accepted, it is [`Error::Forbidden`]. It is that too if it would replace or delete
    /// anything under this player's prefixes that [`Accept::replacing`] does not name. Neither player has the studio role in it.
    pub fn accept(&self, offer: impl AsRef<str>) -> Accept {
        let (node, offer) = (self.clone(), self.parse(offer));
        Accept { node, offer, withdraw: false, replaceable: Ok(Vec::new()), id: None, timeout: self.timeout() }
    }

    /// Makes an offer of this player's void. It is [`Error::Forbidden`] if that has been accepted, or has expired.
    pub async fn withdraw(&self, offer: impl AsRef<str>) -> Result<()> {
        Accept { withdraw: true, ..self.accept(offer) }.await.map(drop)
    }

    fn parse(&self, offer: impl AsRef<str>) -> Result<SignedOffer> {
        SignedOffer::parse(self.peer().session.endpoint.world_key(), offer.as_ref())
    }

    fn describe(&self, offer: SignedOffer) -> Result<Offer> {
        let open = |name: &Name, value: &wire::Value| match self.peer().calls.access.key_for(name) {
            _ if value.key_id == 0 => Ok(Some(value.content.clone())),
            Ok(Some(key)) if key.id() == value.key_id => key.decrypt(name, &value.content).map(Some),
            Ok(_) => Err(Error::BadRequest(format!("bad offer: nobody could read the value that it gives {name}"))),
            Err(_) => Ok(None),
        };
        Ok(Offer {
            text: offer.to_string(),
            writes: offer.terms.writes.iter().map(|write| PlannedWrite::of(write, open)).collect::<Result<_>>()?,
            expires: WorldTime(offer.terms.expires).to_system().unwrap_or(SystemTime::UNIX_EPOCH),
            from: offer.maker.player,
            to: offer.terms.to,
        })
    }
}

impl Accept {
    /// Lets the offer replace or delete this one of the player's own objects, such as a bag that the trade pays from.
    pub fn replacing(mut self, name: impl IntoName) -> Self {
        self.replaceable = self.replaceable.and_then(|names| Ok([names, vec![name.into_name()?.key()]].concat()));
        self
    }

    /// As [`Transaction::id`]: for an hour, a repeat under the same id gets the first result.
    pub fn id(self, id: impl Into<Bytes>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Sets the deadline.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: bounded(timeout), ..self }
    }

    async fn run(self) -> Result<Committed> {
        let offer = self.offer?;
        let planned = self.node.describe(offer.clone())?.writes;
        let digest = blake3::hash(&offer.encoded).as_bytes().first_chunk().copied().map_or(0, u64::from_be_bytes);
        let transaction = wire::Transaction {
            id: self.id.unwrap_or_else(fresh_id),
            digest,
            writes: offer.terms.writes,
            offer: offer.encoded,
            withdraw: self.withdraw,
            replaceable: self.replaceable?,
            ..Default::default()
        };
        let _permit = self.node.admit()?;
        let value = |name: &Name| planned.iter().find(|write| write.name == *name)?.value.clone();
        self.node.send("transaction", transaction, Instant::now(), Instant::now() + self.timeout, value).await
    }
}

impl IntoFuture for Accept {
    type Output = Result<Committed>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.run().boxed()
    }
}
