//! A player's consent to lead a group. Without it, a super-peer could put any contact on the map.

use prost::Message;

use crate::{Contact, Error, Group, Keypair, NodeId, Purpose, Refusals, Result, wire};

fn text(world: NodeId, group: &Group, contact: &wire::Contact) -> Vec<u8> {
    [&world.0[..], &group.id.to_be_bytes(), &group.epoch.to_be_bytes(), &contact.encode_to_vec()].concat()
}

impl wire::Candidacy {
    /// Lets the present super-peer of `group` appoint this node.
    pub fn sign(key: &Keypair, world: NodeId, group: &Group, addresses: &[String]) -> Self {
        let contact = (&Contact::bounded(key.id(), addresses)).into();
        let signature = key.sign(Purpose::Candidacy, &text(world, group, &contact));
        Self { contact: Some(contact), signature, ..Self::default() }
    }

    /// The contact, if its node signed it for this group and epoch.
    pub fn verify(&self, world: NodeId, group: &Group) -> Result<Contact> {
        let contact = Contact::try_from(self.contact.as_ref().ok_or_else(|| Error::malformed("a candidacy"))?)?;
        let is_signed = contact.id.signed(Purpose::Candidacy, &text(world, group, &(&contact).into()), &self.signature);
        is_signed.then_some(contact).ok_or_else(|| Error::Forbidden("that node has not agreed to lead".into()))
    }

    /// What a super-peer says to show that it has this one.
    pub fn receipt(&self) -> u32 {
        self.signature.first_chunk().copied().map_or(0, u32::from_be_bytes)
    }
}
