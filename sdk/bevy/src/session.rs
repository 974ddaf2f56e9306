//! The resource that is the game's place in a world, and what it tells.

use std::collections::{HashMap, HashSet};
use std::ops::{Deref, DerefMut};

use amphora::polled::{Client, Id, Polled};
use amphora::{Error, Name, NodeBuilder, Written};
use bevy_ecs::prelude::*;

use crate::objects::Object;

/// The game's node. Insert it to join. It has every call of a [`Client`], and their results come as [`AmphoraMessage::Polled`].
///
/// To go back to a menu, call [`leave`](Self::leave): the plugin removes the resource and the mirrors once the node has left. Removing it
/// yourself waits for that, as does the end of the app, and either way every change is written first.
#[derive(Resource)]
pub struct Amphora {
    pub(crate) client: Client,
    pub(crate) objects: HashMap<Name, Object>,
    /// The plugin's own calls: writes, and reads of values that are too large for the watch.
    pub(crate) writes: HashMap<Id, Name>,
    /// A read that a later change has overtaken has no name.
    pub(crate) reads: HashMap<Id, Option<Name>>,
    /// The watch, and its radius.
    pub(crate) watch: Option<(Id, f64)>,
    /// What a watch that has started again has yet to confirm.
    pub(crate) unconfirmed: HashSet<Name>,
    /// The objects whose entities may have to change.
    pub(crate) touched: HashSet<Name>,
    pub(crate) is_leaving: bool,
}

/// Something that has happened.
#[derive(Debug, Message)]
#[non_exhaustive]
pub enum AmphoraMessage {
    /// A stored entity has been written or deleted, or could not be. A write that may yet succeed is tried again.
    #[non_exhaustive]
    Written {
        /// The object.
        name: Name,
        /// Its entity, if it still has one.
        entity: Option<Entity>,
        /// The write's result.
        result: Result<Written, Error>,
    },
    /// The mirrors are all that is near the viewer.
    Synced,
    /// The viewer could not be moved or its surroundings watched, or a value could not be read or made.
    Failed(Error),
    /// The join, the node's events, the leave, and the results of the game's own calls and watches.
    Polled(Polled),
}

impl Amphora {
    /// Starts to join, and returns at once. `Polled::Joined` tells how it went; if it failed, leave and join again.
    pub fn join(builder: NodeBuilder) -> amphora::Result<Self> {
        Ok(Self {
            client: Client::start(builder)?,
            objects: HashMap::new(),
            writes: HashMap::new(),
            reads: HashMap::new(),
            watch: None,
            unconfirmed: HashSet::new(),
            touched: HashSet::new(),
            is_leaving: false,
        })
    }

    /// Starts to leave at the end of this frame, once what has changed is written. `Polled::Left` comes last.
    pub fn leave(&mut self) {
        self.is_leaving = true;
    }

    /// The entity that stands for an object.
    pub fn entity(&self, name: &Name) -> Option<Entity> {
        self.objects.get(name)?.entity
    }

    /// Starts the write that waits for an object.
    pub(crate) fn write(&mut self, name: &Name) -> amphora::Result<()> {
        let Some(object) = self.objects.get_mut(name) else { return Ok(()) };
        let (Some(draft), uri) = (object.waiting.clone(), name.clone()) else { return Ok(()) };
        object.sent = Some(std::time::Instant::now());
        let id = self.client.call(move |node| {
            let Some(value) = draft.value else { return node.delete(uri).mode(draft.mode).into_future() };
            let put = draft.ttl.into_iter().fold(node.put(uri, value).mode(draft.mode), amphora::Put::ttl);
            draft.at.into_iter().fold(put, |put, (x, y)| put.at(x, y)).into_future()
        })?;
        object.writing = object.waiting.take();
        self.writes.insert(id, name.clone());
        Ok(())
    }

    /// Starts every write that waits, whatever the rate.
    pub(crate) fn flush(&mut self) {
        let waiting = self.objects.iter().filter(|(_, object)| object.waiting.is_some());
        waiting.map(|(name, _)| name.clone()).collect::<Vec<_>>().iter().for_each(|name| _ = self.write(name));
    }
}

impl Drop for Amphora {
    fn drop(&mut self) {
        self.flush();
    }
}

impl Deref for Amphora {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Amphora {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}
