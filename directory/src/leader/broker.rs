//! Turning an offer into a transaction that has its maker's rights.

use amphora_proto::wire::write::{Action, Condition};
use amphora_proto::{
    Certificate, Error, Keypair, Name, NameKey, ReadKey, Result, Role, SignedOffer, Verifier, World, WorldTime, limits,
    status, wire,
};

use crate::state::transactions::check_size;

/// As much of a certificate as the log needs. Neither party to an offer has more than a player's rights in it.
pub(super) fn party(certificate: &Certificate, is_offer: bool) -> wire::Certificate {
    wire::Certificate {
        key: certificate.key.to_bytes(),
        player: certificate.player.clone(),
        role: if is_offer { Role::Player } else { certificate.role }.into(),
        from: certificate.from.0,
        ..Default::default()
    }
}

/// Whether a write does more to its acceptor's own name than leave a gift where there was nothing.
fn takes(write: &wire::Write, acceptor: &Certificate) -> bool {
    let is_theirs = |owner: &String| owner.is_empty() || *owner == acceptor.player;
    match (&write.action, write.condition) {
        (Some(Action::Check(_)), _) => false,
        (Some(Action::Put(value)), Some(Condition::IfAbsent(_))) => !value.owner.as_ref().is_none_or(is_theirs),
        _ => true,
    }
}

/// Takes the offer out of a transaction, if it has one, and puts its writes in. What depends on the moment is left to the state, which knows a repeat.
pub(super) fn take_loan(
    transaction: &mut wire::Transaction,
    caller: &Certificate,
    (key, world): (&Keypair, &World),
    now: WorldTime,
) -> Result<Option<wire::Loan>> {
    if transaction.offer.is_empty() {
        return Ok(None);
    }
    let SignedOffer { maker, terms, .. } = SignedOffer::verify(key.id(), std::mem::take(&mut transaction.offer))?;
    let (verb, entitled) = if transaction.withdraw { ("withdraw", &maker.player) } else { ("accept", &terms.to) };
    if caller.player != *entitled {
        return Err(Error::Forbidden(format!(
            "only player {entitled:?} may {verb} this offer, and this is player {:?}",
            caller.player
        )));
    }
    if WorldTime(terms.expires) > now + limits::OFFER_TERM + Verifier::FUTURE || !maker.role.plays() {
        return Err(Error::BadRequest("bad offer: it stands for too long, or its maker is no player".into()));
    }
    transaction.writes = terms.writes;
    check_size(transaction)?;
    transaction.writes.retain(|_| !transaction.withdraw);
    let replaceable = std::mem::take(&mut transaction.replaceable);
    for write in &mut transaction.writes {
        let name = Name::from_key(write.name.clone())?;
        if world.rules().is_of(&name, &caller.player) && takes(write, caller) && !replaceable.contains(&write.name) {
            return Err(Error::Forbidden(format!(
                "the offer would replace or delete {name}, which is this player's own; if that is part of the trade, name it in the accept as one to replace, as with --replace"
            )));
        }
        if let Some(Action::Put(value)) = &mut write.action
            && value.key_id == 0
            && let Some(reader) = world.rules().policy(&name).reader
        {
            let key = world.read_key(&ReadKey::studio(key), reader);
            (value.content, value.key_id) = (key.encrypt(&name, &value.content)?, key.id());
        }
    }
    let ended = || Error::Forbidden("its maker's certificate has ended".into());
    let standing =
        world.check_standing(&maker, WorldTime::NEVER).and((now < maker.until).then_some(()).ok_or_else(ended));
    let void = standing.err().as_ref().map(status::to_refusal);
    Ok(Some(wire::Loan {
        maker: Some(party(&maker, true)),
        id: terms.id,
        expires: terms.expires,
        withdraw: transaction.withdraw,
        void,
    }))
}
