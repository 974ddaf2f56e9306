//! Headless apps in one real world.
#![allow(clippy::unwrap_used)]

use std::time::{Duration, Instant};

use amphora::LocalWorld;
use amphora::polled::{BackgroundWorld, Polled, Reply};
use amphora_bevy::{Amphora, AmphoraMessage, AmphoraPlugin, Mirror, StoreAppExt, StoreCommandsExt, Stored, Viewer};
use bevy_app::prelude::*;
use bevy_ecs::prelude::*;
use bevy_transform::prelude::*;

const CHEST: &str = "/entities/chest";

#[derive(Component, Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct Chest(String);

#[derive(Component, serde::Serialize, serde::Deserialize)]
struct Cursed;

struct Game {
    app: App,
    viewer: Entity,
    heard: Vec<AmphoraMessage>,
}

fn at(x: f32) -> Transform {
    Transform::from_xyz(x, 100.0, 0.0)
}

impl Game {
    fn join(world: &LocalWorld, player: &str, rate: f64) -> Self {
        let mut app = App::new();
        app.add_plugins(AmphoraPlugin { rate, ..Default::default() }).store_component::<Chest>("chest");
        app.insert_resource(Amphora::join(world.node().player(player)).unwrap());
        let viewer = app.world_mut().spawn((Viewer::new(50.0), at(100.0))).id();
        Self { app, viewer, heard: Vec::new() }
    }

    fn entity(&mut self, entity: Entity) -> EntityWorldMut<'_> {
        self.app.world_mut().entity_mut(entity)
    }

    fn spawn(&mut self, bundle: impl Bundle) -> Entity {
        self.app.world_mut().spawn(bundle).id()
    }

    fn amphora(&mut self) -> Mut<'_, Amphora> {
        self.app.world_mut().resource_mut::<Amphora>()
    }

    fn chests(&mut self) -> Vec<(String, f32)> {
        let world = self.app.world_mut();
        world
            .query::<(&Chest, &Transform)>()
            .iter(world)
            .map(|(chest, at)| (chest.0.clone(), at.translation.x))
            .collect()
    }

    fn sees(&mut self, content: &str, x: f32) -> bool {
        self.chests() == [(content.into(), x)]
    }

    fn writes(&self) -> usize {
        self.heard.iter().filter(|message| matches!(message, AmphoraMessage::Written { result: Ok(_), .. })).count()
    }
}

/// Runs frames of all the games until `holds`.
fn until<const N: usize>(games: &mut [Game; N], what: &str, mut holds: impl FnMut(&mut [Game; N]) -> bool) {
    let began = Instant::now();
    loop {
        for game in games.iter_mut() {
            game.app.update();
            game.heard.extend(game.app.world_mut().resource_mut::<Messages<AmphoraMessage>>().drain());
        }
        if holds(games) {
            return;
        }
        assert!(
            began.elapsed() < Duration::from_secs(40),
            "never: {what}; {:?}",
            games.each_ref().map(|game| game.heard.last())
        );
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn start() -> BackgroundWorld {
    BackgroundWorld::start(LocalWorld::builder()).unwrap()
}

#[test]
fn an_entity_spawns_updates_leaves_the_view_changes_hands_and_is_deleted_in_another_game() {
    let world = start();
    let games = &mut ["ada", "bob"].map(|player| Game::join(&world, player, 10.0));
    games[0].app.store_component::<Cursed>("cursed");
    let mut turned = at(110.0).with_scale([2.0; 3].into());
    turned.rotate_z(0.3);
    let chest = games[0].spawn((Stored::new(CHEST).unwrap(), Chest("gold".into()), Cursed, turned));
    until(games, "it spawns", |[_, bob]| bob.sees("gold", 110.0));
    let mirror = games[1].amphora().entity(&CHEST.parse().unwrap()).unwrap();
    assert_eq!(games[1].entity(mirror).get::<Transform>(), Some(&turned));
    assert_eq!(games[1].entity(mirror).get::<Mirror>().unwrap().info().writer(), "ada");

    let large = "x".repeat(40_000);
    games[0].entity(chest).insert(Chest(large.clone()));
    until(games, "a large value comes", |[_, bob]| bob.sees(&large, 110.0));
    games[0].entity(chest).insert((Chest("dust".into()), at(300.0)));
    until(games, "it leaves the view, and stays its owner's", |[ada, bob]| {
        bob.chests().is_empty() && ada.sees("dust", 300.0)
    });
    games.iter_mut().for_each(|game| _ = game.entity(game.viewer).insert(at(290.0)));
    until(games, "it is back in view", |[_, bob]| bob.sees("dust", 300.0));

    let mirror = games[1].amphora().entity(&CHEST.parse().unwrap()).unwrap();
    let stored = games[1].entity(mirror).get::<Mirror>().unwrap().stored();
    games[1].entity(mirror).insert((stored, Chest("bob's".into())));
    until(games, "the first game follows", |games| games.iter_mut().all(|game| game.sees("bob's", 300.0)));
    assert!(games[0].entity(chest).contains::<Cursed>(), "a game keeps the components that it does not know");
    games[1].app.world_mut().commands().entity(mirror).despawn_and_delete();
    games[1].app.world_mut().flush();
    until(games, "it has gone", |games| games.iter_mut().all(|game| game.chests().is_empty()));
    assert!(!games.iter().flat_map(|game| &game.heard).any(|message| matches!(message, AmphoraMessage::Failed(_))));
}

#[test]
fn changes_are_written_at_the_rate_and_the_last_is_written_at_a_leave() {
    let world = start();
    let games = &mut [Game::join(&world, "ada", 0.001), Game::join(&world, "bob", 10.0)];
    let chest = games[0].spawn((Stored::new(CHEST).unwrap(), Chest("first".into()), at(100.0)));
    until(games, "it is written", |[ada, bob]| bob.sees("first", 100.0) && ada.writes() == 1);
    for x in 101..=140 {
        games[0].entity(chest).insert(at(x as f32));
        until(games, "a frame passes", |_| true);
    }
    assert!(games[0].writes() == 1 && games[0].sees("first", 140.0) && games[1].sees("first", 100.0));
    games[0].amphora().leave();
    until(games, "the last comes", |[ada, bob]| {
        bob.sees("first", 140.0) && !ada.app.world().contains_resource::<Amphora>()
    });
}

#[test]
fn an_object_with_a_lifetime_lasts_as_long_as_its_entity() {
    let world = start();
    let games = &mut ["ada", "bob"].map(|player| Game::join(&world, player, 10.0));
    let stored = Stored::new(CHEST).unwrap().ttl(Duration::from_secs(3));
    let avatar = games[0].spawn((stored, Chest("ada".into()), at(100.0)));
    until(games, "it is renewed past its first lifetime", |[ada, bob]| ada.writes() > 4 && bob.sees("ada", 100.0));
    games[0].entity(avatar).despawn();
    until(games, "it expires", |games| games.iter_mut().all(|game| game.chests().is_empty()));
}

#[test]
fn refusals_bad_values_and_the_game_s_own_calls_come_as_messages() {
    let world = start();
    let games = &mut [Game::join(&world, "ada", 10.0)];
    games[0].spawn((Stored::new("/studio/prices").unwrap(), at(100.0)));
    let call = games[0].amphora().call(|node| node.put("/entities/junk", "{").at(100.0, 100.0)).unwrap();
    let expected: [&dyn Fn(&AmphoraMessage) -> bool; 3] = [
        &|message| matches!(message, AmphoraMessage::Written { result: Err(amphora::Error::Forbidden(_)), .. }),
        &|message| matches!(message, AmphoraMessage::Failed(error) if error.to_string().contains("/entities/junk")),
        &|message| matches!(message, AmphoraMessage::Polled(Polled::Done { id, result: Ok(Reply::Written(_)), .. }) if *id == call),
    ];
    until(games, "all are told", |[ada]| expected.iter().all(|expected| ada.heard.iter().any(expected)));
}
