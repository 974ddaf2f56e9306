//! Keeps a Bevy game's entities in an Amphora world.
//!
//! Give an entity [`Stored`], and its `Transform` and registered components are written whenever they change. Give the
//! player [`Viewer`], and the objects nearby spawn as [`Mirror`]s, update and despawn. Results come as [`AmphoraMessage`]s.
//!
//! ```no_run
//! use amphora_bevy::{Amphora, AmphoraPlugin, Mirror, StoreAppExt, Stored, Viewer, amphora::Node};
//! # use {bevy_app::prelude::*, bevy_ecs::prelude::*, bevy_transform::prelude::*};
//!
//! #[derive(Component, serde::Serialize, serde::Deserialize)]
//! struct Chest { gold: u32 }
//!
//! fn start(mut commands: Commands) -> Result {
//!     commands.insert_resource(Amphora::join(Node::builder("INVITE").player("ada"))?);
//!     commands.spawn((Viewer::new(50.0), Transform::from_xyz(120.0, 48.0, 0.0)));
//!     commands.spawn((Stored::new("/entities/chest/12")?, Chest { gold: 3 }, Transform::from_xyz(121.0, 50.0, 0.0)));
//!     Ok(())
//! }
//!
//! fn greet(chests: Query<(&Chest, &Mirror), Added<Mirror>>) {
//!     for (chest, mirror) in &chests {
//!         println!("{} has left {} gold", mirror.info().writer(), chest.gold);
//!     }
//! }
//!
//! App::new()
//!     .add_plugins(AmphoraPlugin::default())
//!     .store_component::<Chest>("chest")
//!     .add_systems(Startup, start)
//!     .add_systems(Update, greet)
//!     .run();
//! ```
//!
//! An object's value is JSON with a member for each component, so other tools can read it. Of two players who change one object at
//! once, the later write wins whole. What they race for belongs in a transaction, which [`Amphora`] can start like any other call.

mod components;
mod objects;
mod receiving;
mod registry;
mod sending;
mod session;

pub use amphora;
use bevy_app::{App, Last, Plugin, PreUpdate};
use bevy_ecs::prelude::*;
use bevy_transform::components::Transform;
pub use components::{Mirror, Stored, Viewer};
pub use registry::StoreAppExt;
pub use sending::StoreCommandsExt;
pub use session::{Amphora, AmphoraMessage};

/// The plugin. Its settings are also a resource, which a game may change before it joins.
#[derive(Clone, Debug, Resource)]
pub struct AmphoraPlugin {
    /// The most writes of one entity in a second: 10 by default.
    pub rate: f64,
    /// Only objects under this name are mirrored: `/entities` by default.
    pub prefix: String,
    /// The plane of a `Transform` that is the world's map.
    pub ground: Ground,
    /// The most results and changes that one frame takes in: 256 by default. The rest wait for the next.
    pub per_frame: usize,
}

/// The plane of a `Transform` that is the world's map. Positions must be within the world file's `min` and `max`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ground {
    /// X and Y, as in 2D.
    #[default]
    XY,
    /// X and Z, as in 3D.
    XZ,
}

/// The plugin's systems.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, SystemSet)]
#[non_exhaustive]
pub enum AmphoraSystems {
    /// In `PreUpdate`: spawns, updates and despawns entities, and writes the messages.
    Receive,
    /// In `Last`: finds what has changed.
    Collect,
    /// After that: starts the writes.
    Send,
}

impl Default for AmphoraPlugin {
    fn default() -> Self {
        Self { rate: 10.0, prefix: "/entities".into(), ground: Ground::default(), per_frame: 256 }
    }
}

impl Ground {
    fn place(self, transform: &Transform) -> (f64, f64) {
        let at = transform.translation;
        (at.x.into(), if self == Self::XY { at.y } else { at.z }.into())
    }
}

impl Plugin for AmphoraPlugin {
    fn build(&self, app: &mut App) {
        app.insert_resource(self.clone())
            .add_message::<AmphoraMessage>()
            .configure_sets(Last, (AmphoraSystems::Collect, AmphoraSystems::Send).chain())
            .add_systems(PreUpdate, receiving::receive.in_set(AmphoraSystems::Receive))
            .add_systems(
                Last,
                (sending::follow_viewer, sending::send).run_if(resource_exists::<Amphora>).in_set(AmphoraSystems::Send),
            );
        registry::store_transform(app);
    }
}
