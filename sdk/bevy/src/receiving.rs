//! From the world to entities.

use amphora::polled::{Id, Polled, Reply};
use amphora::{Change, Error, Name};
use bevy_ecs::prelude::*;

use crate::objects::{Object, Sighting};
use crate::registry::Registry;
use crate::{Amphora, AmphoraMessage, AmphoraPlugin, Mirror};

/// Another player chooses a value's size, and it is parsed within a frame.
const LARGEST: u64 = 1 << 20;

pub(crate) fn receive(world: &mut World) {
    let (most, registry) = (world.resource::<AmphoraPlugin>().per_frame, world.resource::<Registry>().clone());
    let Some(amphora) = world.get_resource_mut::<Amphora>().map(Mut::into_inner) else { return };
    let polled: Vec<_> = std::iter::from_fn(|| amphora.client.poll_one()).take(most).collect();
    let mut messages: Vec<_> = polled.into_iter().filter_map(|polled| hear(amphora, polled)).collect();
    // Each object is out of the resource while its entity changes, since the game's observers may want the resource.
    for name in std::mem::take(&mut amphora.touched) {
        let object = world.get_resource_mut::<Amphora>().and_then(|mut amphora| amphora.objects.remove(&name));
        let Some(mut object) = object else { continue };
        if let Err(error) = show(world, &registry, &mut object) {
            messages.push(AmphoraMessage::Failed(Error::BadRequest(format!("cannot read {name}: {error}"))));
        }
        if let Some(mut amphora) = world.get_resource_mut::<Amphora>().filter(|_| object.is_needed()) {
            amphora.objects.entry(name).or_insert(object);
        }
    }
    if messages.iter().any(|message| matches!(message, AmphoraMessage::Polled(Polled::Left))) {
        let mirrors: Vec<_> = world.query_filtered::<Entity, With<Mirror>>().iter(world).collect();
        mirrors.into_iter().for_each(|mirror| _ = world.try_despawn(mirror));
        world.remove_resource::<Amphora>();
    }
    world.write_message_batch(messages);
}

/// Takes in what is the plugin's, and returns what the game should hear.
fn hear(amphora: &mut Amphora, polled: Polled) -> Option<AmphoraMessage> {
    let is_own = |id: Id| amphora.watch.is_some_and(|(watch, _)| watch == id);
    match polled {
        Polled::Change { watch, change, .. } if is_own(watch) => hear_change(amphora, change),
        Polled::Done { id, result, .. } if is_own(id) => result.err().map(AmphoraMessage::Failed),
        Polled::Done { id, result, .. } if amphora.writes.contains_key(&id) => hear_write(amphora, id, result),
        Polled::Done { id, result, .. } if amphora.reads.contains_key(&id) => {
            let name = amphora.reads.remove(&id)??;
            if let Ok(Reply::Object(Some(found))) = &result {
                see(amphora, name, Sighting::Here(found.info().clone(), found.value()));
            }
            result.err().map(AmphoraMessage::Failed)
        }
        other => Some(AmphoraMessage::Polled(other)),
    }
}

fn see(amphora: &mut Amphora, name: Name, sighting: Sighting) {
    amphora.objects.entry(name.clone()).or_default().seen = Some(sighting);
    amphora.touched.insert(name);
}

fn hear_change(amphora: &mut Amphora, change: Change) -> Option<AmphoraMessage> {
    if let Some(name) = match &change {
        Change::Put { info, .. } => Some(info.name()),
        Change::Remove { name, .. } => Some(name),
        _ => None,
    } {
        amphora.unconfirmed.remove(name);
        amphora.reads.values_mut().for_each(|reading| _ = reading.take_if(|reading| reading == name));
    }
    match change {
        Change::Put { info, value: Some(value), .. } => see(amphora, info.name().clone(), Sighting::Here(info, value)),
        Change::Put { info, value: None, .. } => {
            let name = info.name().clone();
            match amphora.client.call(move |node| node.get(name).max_size(LARGEST)) {
                Ok(id) => _ = amphora.reads.insert(id, Some(info.name().clone())),
                Err(error) => return Some(AmphoraMessage::Failed(error)),
            }
        }
        Change::Remove { name, version, .. } => see(amphora, name, Sighting::Gone(version)),
        Change::Reset => amphora.unconfirmed = amphora.objects.keys().cloned().collect(),
        Change::Synced => {
            for name in std::mem::take(&mut amphora.unconfirmed) {
                let seen = amphora.objects.get(&name).and_then(|object| object.seen.as_ref()).map(Sighting::version);
                seen.into_iter().for_each(|version| see(amphora, name.clone(), Sighting::Gone(version)));
            }
            return Some(AmphoraMessage::Synced);
        }
        _ => {}
    }
    None
}

fn hear_write(amphora: &mut Amphora, id: Id, result: amphora::Result<Reply>) -> Option<AmphoraMessage> {
    let name = amphora.writes.remove(&id)?;
    let object = amphora.objects.entry(name.clone()).or_default();
    let draft = object.writing.take();
    let result = match result {
        Ok(Reply::Written(written)) => Ok(written),
        other => Err(other.err()?),
    };
    match &result {
        Ok(written) => object.shown = object.shown.max(Some(written.version)),
        Err(Error::Unavailable(_) | Error::OutcomeUnknown(_) | Error::RateLimited(_)) => {
            object.waiting = object.waiting.take().or(draft)
        }
        Err(_) => {}
    }
    amphora.touched.insert(name.clone());
    Some(AmphoraMessage::Written { entity: object.entity, name, result })
}

/// Spawns, updates or despawns an object's entity.
fn show(world: &mut World, registry: &Registry, object: &mut Object) -> serde_json::Result<()> {
    match object.news().cloned() {
        None => Ok(()),
        Some(Sighting::Gone(_)) => {
            object.entity.take().into_iter().for_each(|entity| _ = world.try_despawn(entity));
            object.is_own = false;
            Ok(())
        }
        Some(Sighting::Here(info, value)) => {
            // The game may have despawned it.
            let known = object.entity.filter(|entity| world.get_entity(*entity).is_ok());
            let mut entity = if let Some(known) = known { world.entity_mut(known) } else { world.spawn_empty() };
            (object.entity, object.shown) = (Some(entity.id()), Some(info.version()));
            object.is_own &= known.is_some();
            let applied = registry.apply(&mut entity, &value);
            // Last, so that whoever sees it added finds the rest.
            if !object.is_own {
                entity.insert(Mirror(info));
            }
            applied
        }
    }
}
