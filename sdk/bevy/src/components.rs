//! The components that tie an entity to the world.

use std::time::Duration;

use amphora::{Info, IntoName, Name, WriteMode};
use bevy_ecs::prelude::*;

use crate::registry::Members;

/// Writes this entity to the object of a name: at first, whatever is there, and then whenever its `Transform` or a
/// [registered](crate::StoreAppExt) component changes. Another player's later change is applied to it, and their deletion despawns it.
///
/// Despawning the entity leaves the object, and [`despawn_and_delete`](crate::StoreCommandsExt::despawn_and_delete) does not.
/// The `Transform` is taken as it is, so the entity should have no parent.
#[derive(Component, Clone, Debug)]
#[component(immutable)]
#[require(Members)]
pub struct Stored {
    pub(crate) name: Name,
    pub(crate) ttl: Option<Duration>,
    pub(crate) mode: WriteMode,
}

impl Stored {
    /// Fast writes, of an object that lasts.
    pub fn new(name: impl IntoName) -> amphora::Result<Self> {
        Ok(Self { name: name.into_name()?, ttl: None, mode: WriteMode::Fast })
    }

    /// Makes the object go this long after the entity or the game has, as a player's avatar should.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Makes each write wait for a majority, as a building's should.
    pub fn safe(self) -> Self {
        Self { mode: WriteMode::Safe, ..self }
    }

    /// The object's name.
    pub fn name(&self) -> &Name {
        &self.name
    }
}

/// An entity that the plugin has spawned for an object near the [`Viewer`]. A change to it is not written, unless it is given [`Mirror::stored`].
#[derive(Component, Clone, Debug)]
#[require(Members)]
pub struct Mirror(pub(crate) Info);

impl Mirror {
    /// The object's name, version, writer and the rest.
    pub fn info(&self) -> &Info {
        &self.0
    }

    /// The component that makes this entity the player's to change.
    pub fn stored(&self) -> Stored {
        Stored { name: self.0.name().clone(), ttl: None, mode: WriteMode::Fast }
    }
}

/// Marks the one entity whose `Transform` is where the player is.
#[derive(Component, Clone, Copy, Debug, PartialEq)]
#[require(bevy_transform::components::Transform)]
#[non_exhaustive]
pub struct Viewer {
    /// Objects within this distance are mirrored.
    pub radius: f64,
}

impl Viewer {
    /// A viewer that sees so far.
    pub fn new(radius: f64) -> Self {
        Self { radius }
    }
}
