//! Which components are stored, and their form in a value.

use std::collections::BTreeMap;
use std::sync::Arc;

use amphora::Error;
use bevy_app::{App, Last};
use bevy_ecs::prelude::*;
use bevy_transform::components::Transform;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use crate::{AmphoraMessage, AmphoraSystems, Stored};

type Json = Box<RawValue>;

/// An entity's value, as the JSON of each component. Those that this game does not know are kept as they came.
#[derive(Component, Default)]
pub(crate) struct Members {
    json: BTreeMap<String, Json>,
    /// Whether the game has changed it since it was last taken.
    pub(crate) changed: bool,
}

impl Members {
    fn set(&mut self, key: &str, json: Option<Json>) {
        if self.json.get(key).map(|old| old.get()) != json.as_ref().map(|new| new.get()) {
            self.changed = true;
            match json {
                Some(json) => self.json.insert(key.into(), json),
                None => self.json.remove(key),
            };
        }
    }

    pub(crate) fn to_value(&self) -> Vec<u8> {
        serde_json::to_vec(&self.json).unwrap_or_default()
    }
}

/// Sets or removes a component, and returns the JSON that this game would write for it.
type Apply = dyn Fn(&mut EntityWorldMut, Option<&RawValue>) -> serde_json::Result<Option<Json>> + Send + Sync;

#[derive(Resource, Clone, Default)]
pub(crate) struct Registry(BTreeMap<&'static str, Arc<Apply>>);

impl Registry {
    /// Makes an entity what a value says. One component that cannot be read leaves the others to be set.
    pub(crate) fn apply(&self, entity: &mut EntityWorldMut, value: &[u8]) -> serde_json::Result<()> {
        let (mut json, mut result): (BTreeMap<String, Json>, _) = (serde_json::from_slice(value)?, Ok(()));
        let before =
            entity.get_mut::<Members>().map(|mut members| std::mem::take(&mut members.json)).unwrap_or_default();
        for (key, apply) in &self.0 {
            let (old, new) = (before.get(*key), json.get(*key));
            if old.map(|old| old.get()) != new.map(|new| new.get()) {
                match apply(entity, new.map(|new| &**new)) {
                    Ok(own) => json.extend(own.map(|own| (key.to_string(), own))),
                    Err(error) => result = Err(error),
                }
            }
        }
        entity.insert(Members { json, changed: false });
        result
    }
}

/// Chooses the components that are stored.
pub trait StoreAppExt {
    /// Stores a component of [`Stored`] entities under `key`, which every player's game must agree on. `Transform` always is.
    fn store_component<C: Component + Serialize + DeserializeOwned>(&mut self, key: &'static str) -> &mut Self;
}

impl StoreAppExt for App {
    fn store_component<C: Component + Serialize + DeserializeOwned>(&mut self, key: &'static str) -> &mut Self {
        register::<C>(self, key, |component| to_raw_value(component), |json| serde_json::from_str(json));
        self
    }
}

type Collected<'a, C> = (Ref<'a, Stored>, Option<Ref<'a, C>>, &'a mut Members);

fn register<C: Component>(
    app: &mut App,
    key: &'static str,
    encode: fn(&C) -> serde_json::Result<Json>,
    decode: fn(&str) -> serde_json::Result<C>,
) {
    let apply = move |entity: &mut EntityWorldMut, json: Option<&RawValue>| {
        let component = json.map(|json| decode(json.get())).transpose()?;
        let own = component.as_ref().map(encode).transpose()?;
        match component {
            Some(component) => entity.insert(component),
            None => entity.remove::<C>(),
        };
        Ok(own)
    };
    app.world_mut().get_resource_or_init::<Registry>().0.insert(key, Arc::new(apply));

    let collect = move |mut entities: Query<Collected<C>>,
                        mut removed: RemovedComponents<C>,
                        mut messages: MessageWriter<AmphoraMessage>| {
        for entity in removed.read() {
            entities
                .get_mut(entity)
                .into_iter()
                .filter(|(_, component, _)| component.is_none())
                .for_each(|(.., mut members)| members.set(key, None));
        }
        for (stored, component, mut members) in &mut entities {
            match component
                .filter(|component| component.is_changed() || stored.is_changed())
                .map(|component| encode(&component))
            {
                Some(Ok(json)) => members.set(key, Some(json)),
                Some(Err(error)) => {
                    let why = format!("cannot store the {key} of {}: {error}", stored.name);
                    messages.write(AmphoraMessage::Failed(Error::BadRequest(why)));
                }
                None => {}
            }
        }
    };
    app.add_systems(Last, collect.in_set(AmphoraSystems::Collect));
}

/// A `Transform`, without the parts that change nothing.
#[derive(Serialize, Deserialize)]
struct Placement {
    translation: [f32; 3],
    #[serde(skip_serializing_if = "Option::is_none")]
    rotation: Option<[f32; 4]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scale: Option<[f32; 3]>,
}

pub(crate) fn store_transform(app: &mut App) {
    let encode = |Transform { translation, rotation, scale }: &Transform| {
        to_raw_value(&Placement {
            translation: translation.to_array(),
            rotation: (*rotation != Transform::IDENTITY.rotation).then(|| rotation.to_array()),
            scale: (*scale != Transform::IDENTITY.scale).then(|| scale.to_array()),
        })
    };
    let decode = |json: &str| {
        let (placement, mut transform): (Placement, _) = (serde_json::from_str(json)?, Transform::IDENTITY);
        transform.translation = placement.translation.into();
        transform.scale = placement.scale.map_or(transform.scale, Into::into);
        if let Some([x, y, z, w]) = placement.rotation {
            (transform.rotation.x, transform.rotation.y, transform.rotation.z, transform.rotation.w) = (x, y, z, w);
        }
        transform.is_finite().then_some(transform).ok_or_else(|| serde::de::Error::custom("a transform is not finite"))
    };
    register::<Transform>(app, "transform", encode, decode);
}
