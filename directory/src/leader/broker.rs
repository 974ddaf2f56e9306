//! Turning an offer into a transaction that has its maker's rights.

use amphora_proto::wire::write::Action;
use amphora_proto::{
    Certificate, Error, Keypair, Name, NameKey, ReadKey, Result, SignedOffer, Verifier, World, WorldTime, limits,
    status, wire,
};

use crate::state::transactions::check_size;

/// As much of a certificate as the log needs.
pub(super) fn party(certificate: &Certificate) -> wire::Certificate {
    wire::Certificate {
        key: certificate.key.to_bytes(),
        player: certificate.player.clone(),
        role: certificate.role.into(),
        from: certificate.from.0,
        ..Default::default()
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
    for write in &mut transaction.writes {
        let name = Name::from_key(write.name.clone())?;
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
        maker: Some(party(&maker)),
        id: terms.id,
        expires: terms.expires,
        withdraw: transaction.withdraw,
        void,
    }))
}
