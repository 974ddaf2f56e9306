//! A fixed-step game loop with no async runtime: the player walks east, watches its surroundings,
//! and picks up the loot that it passes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use amphora::polled::{BackgroundWorld, Client, Polled, Reply};
use amphora::{Area, Change, Error, Info, LocalWorld, Name, Position};

const FRAME: Duration = Duration::from_micros(16_667);
const SPEED: f64 = 2.0;
const SIGHT: f64 = 60.0;
const REACH: f64 = 5.0;
const COINS: usize = 3;

fn main() -> amphora::Result<()> {
    let world = BackgroundWorld::start(LocalWorld::builder())?;
    let mut dragon = Client::start(world.node().player("dragon"))?;
    for coin in 1..=COINS {
        dragon.call(move |node| node.put(format!("/guarded/loot/{coin}"), "gold").at(50.0 * coin as f64, 0.0))?;
    }

    let mut ada = Client::start(world.node().player("ada").at(0.0, 0.0))?;
    ada.watch(|node| node.watch_prefix("/guarded/loot").within(Area::around_me(SIGHT)))?;
    let (mut in_sight, mut at, mut picked_up) = (HashMap::<Name, Info>::new(), Position::new(0.0, 0.0), 0);
    let mut next_frame = Instant::now();
    while picked_up < COINS {
        for polled in ada.poll() {
            match polled {
                Polled::Change { change: Change::Put { info, .. }, .. } => {
                    _ = in_sight.insert(info.name().clone(), info)
                }
                Polled::Change { change: Change::Remove { name, .. }, .. } => _ = in_sight.remove(&name),
                Polled::Change { change: Change::Reset, .. } => in_sight.clear(),
                Polled::Done { result: Ok(Reply::Committed(_)), .. } => {
                    picked_up += 1;
                    println!("picked up coin {picked_up}");
                }
                Polled::Done { result: Err(Error::Conflict { name, .. }), .. } => println!("somebody else took {name}"),
                Polled::Joined(Err(error)) | Polled::Done { result: Err(error), .. } => return Err(error),
                _ => {}
            }
        }

        let nearest = in_sight
            .values()
            .filter_map(|loot| Some((loot.position()?, loot)))
            .min_by(|a, b| a.0.distance(at).total_cmp(&b.0.distance(at)));
        match nearest.map(|(there, loot)| (there, loot.clone())) {
            Some((there, loot)) if there.distance(at) <= REACH => {
                in_sight.remove(loot.name());
                // It leaves the ground and enters the bag in one step, so no race can copy it.
                let bag = format!("/players/ada/save/bag/{}", loot.version());
                ada.call(move |node| {
                    node.transaction().delete_if(loot.name(), loot.version()).create(bag, "gold").commit()
                })?;
            }
            Some((there, _)) => {
                at.x += SPEED.copysign(there.x - at.x);
                ada.move_to(at.x, at.y)?;
            }
            None => {}
        }

        next_frame += FRAME;
        std::thread::sleep(next_frame.saturating_duration_since(Instant::now()));
    }
    Ok(())
}
