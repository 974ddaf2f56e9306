//! From entities to the world.

use std::time::{Duration, Instant};

use amphora::{Area, Name, WriteMode};
use bevy_ecs::prelude::*;
use bevy_transform::components::Transform;

use crate::objects::Draft;
use crate::registry::Members;
use crate::{Amphora, AmphoraMessage, AmphoraPlugin, Mirror, Stored, Viewer};

/// Writes that the plugin has under way. It leaves the game room for calls of its own.
const WRITES: usize = 1024;

/// Deleting objects.
pub trait StoreCommandsExt {
    /// Despawns a [`Stored`] entity or a [`Mirror`], and deletes its object for everyone.
    fn despawn_and_delete(&mut self);
}

impl StoreCommandsExt for EntityCommands<'_> {
    fn despawn_and_delete(&mut self) {
        self.queue(|mut entity: EntityWorldMut| {
            let stored = entity.get::<Stored>().map(|stored| stored.name.clone());
            let name = stored.or_else(|| Some(entity.get::<Mirror>()?.info().name().clone()));
            if let (Some(name), Some(mut amphora)) = (name, entity.get_resource_mut::<Amphora>()) {
                let object = amphora.objects.entry(name).or_default();
                (object.entity, object.is_own, object.seen) = (None, false, None);
                object.waiting = Some(Draft { value: None, at: None, ttl: None, mode: WriteMode::Safe });
            }
            entity.despawn();
        });
    }
}

pub(crate) fn follow_viewer(
    mut amphora: ResMut<Amphora>,
    settings: Res<AmphoraPlugin>,
    viewer: Option<Single<(&Viewer, Ref<Transform>)>>,
    mut messages: MessageWriter<AmphoraMessage>,
) {
    let Some((viewer, transform)) = viewer.map(Single::into_inner).filter(|_| !amphora.is_leaving) else { return };
    let is_new = amphora.watch.is_none_or(|(_, radius)| radius.to_bits() != viewer.radius.to_bits());
    let (x, y) = settings.ground.place(&transform);
    let moved = if is_new || transform.is_changed() { amphora.move_to(x, y) } else { Ok(()) };
    let watched = if is_new { watch(&mut amphora, &settings, viewer.radius) } else { Ok(()) };
    messages.write_batch([moved, watched].into_iter().filter_map(Result::err).map(AmphoraMessage::Failed));
}

fn watch(amphora: &mut Amphora, settings: &AmphoraPlugin, radius: f64) -> amphora::Result<()> {
    let prefix = settings.prefix.clone();
    let id = amphora.client.watch(move |node| node.watch_prefix(prefix).within(Area::around_me(radius)))?;
    amphora.watch.replace((id, radius)).into_iter().for_each(|(former, _)| amphora.client.unwatch(former));
    amphora.unconfirmed = amphora.objects.keys().cloned().collect();
    Ok(())
}

type Own<'a> = (Entity, &'a Stored, &'a mut Members, Option<&'a Transform>, Has<Mirror>);

pub(crate) fn send(
    mut commands: Commands,
    amphora: ResMut<Amphora>,
    settings: Res<AmphoraPlugin>,
    mut entities: Query<Own>,
    mut messages: MessageWriter<AmphoraMessage>,
) {
    let (amphora, now) = (amphora.into_inner(), Instant::now());
    for (name, object) in amphora.objects.iter_mut().filter(|(_, object)| object.is_own) {
        if object.entity.and_then(|entity| entities.get(entity).ok()).is_none_or(|(_, stored, ..)| stored.name != *name)
        {
            (object.entity, object.is_own) = (None, false);
            amphora.touched.insert(name.clone());
        }
    }
    for (entity, stored, mut members, transform, was_mirror) in &mut entities {
        let object = amphora.objects.entry(stored.name.clone()).or_default();
        // Of two entities with one name, the first keeps it.
        if object.is_own && object.entity != Some(entity) {
            continue;
        }
        let is_new = !std::mem::replace(&mut object.is_own, true);
        object
            .entity
            .replace(entity)
            .filter(|mirror| *mirror != entity)
            .into_iter()
            .for_each(|mirror| commands.entity(mirror).try_despawn());
        if was_mirror {
            commands.entity(entity).try_remove::<Mirror>();
        }
        if std::mem::take(&mut members.changed) || is_new || stored.ttl.is_some_and(|ttl| object.is_fading(ttl, now)) {
            let at = transform.map(|transform| settings.ground.place(transform));
            object.waiting =
                Some(Draft { value: Some(members.to_value().into()), at, ttl: stored.ttl, mode: stored.mode });
        }
    }
    if amphora.is_leaving {
        amphora.flush();
        return amphora.client.leave();
    }
    let period = Duration::try_from_secs_f64(settings.rate.recip()).unwrap_or(Duration::MAX);
    let due = amphora.objects.iter().filter(|(_, object)| object.due(period, now).is_some());
    let due: Vec<Name> = due.map(|(name, _)| name.clone()).take(WRITES.saturating_sub(amphora.writes.len())).collect();
    for name in due {
        if let Err(error) = amphora.write(&name) {
            messages.write(AmphoraMessage::Written { entity: amphora.entity(&name), name, result: Err(error) });
        }
    }
}
