//! A save that is private to its player, and safe from the same player's other device, from a bug, and from a host who has gone.

use std::time::Duration;

use amphora::{Error, LocalWorld, Operator};

const SAVE: &str = "/players/ada/save/game";
const LOCK: &str = "/players/ada/save/lock";
const SESSION: Duration = Duration::from_secs(60);

#[tokio::main]
async fn main() -> amphora::Result<()> {
    let world = LocalWorld::start().await?;
    // A studio's login service would mint this.
    let ticket = Operator::ticket(world.operator_token(), "ada", SESSION)?;

    let desktop = world.node().ticket(&ticket).join().await?;
    let old_lock = desktop.lock(LOCK, SESSION).await?;
    // A load that fails is an error, so this starts a new game only if there truly is no save.
    if desktop.get(SAVE).safe().await?.is_none() {
        desktop.transaction().holding(&old_lock).create(SAVE, "level 1").commit().await?;
    }

    let folder = tempfile::tempdir().expect("a temporary folder");
    let phone = world.node().ticket(&ticket).data(folder.path()).allow_offline(true).join().await?;
    let lock = phone.lock(LOCK, SESSION).take_over().await?;
    println!("the phone loads {:?}", phone.get(SAVE).safe().await?.expect("the desktop saved").value());
    phone.transaction().holding(&lock).put(SAVE, "level 2").commit().await?;

    match desktop.transaction().holding(&old_lock).put(SAVE, "level 1, again").commit().await {
        Err(Error::Conflict { .. }) => println!("the desktop's late save is refused"),
        other => panic!("the desktop was not fenced out: {other:?}"),
    }
    lock.release().await?;

    // A bug saves the defaults. Support undoes that, for this player alone.
    phone.put(SAVE, "level 0").await?;
    let support = world.node().player("support").studio(world.operator_token()).join().await?;
    let history = support.history(SAVE).await?;
    support.restore(SAVE, history[1].version).if_version(history[0].version).await?;
    println!("support brings back {:?}", phone.get(SAVE).safe().await?.expect("it was restored").value());

    // The host shuts the laptop. The condition keeps this save from replacing one that another device makes meanwhile.
    world.stop().await;
    let save = phone.get(SAVE).safe().offline(true).await?.expect("the phone has seen it");
    println!("without the world, the phone loads {:?}", save.value());
    phone.put(SAVE, "level 3").if_version(save.version()).offline(true).await?;
    println!("{} save waits for the world", phone.queue().await?.len());
    Ok(())
}
