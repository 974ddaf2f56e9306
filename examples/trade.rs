//! Two players swap a sword for gold, with no server. Neither can lose an item without getting the other.

use std::time::Duration;

use amphora::{Error, LocalWorld};

const SWORD: &str = "/guarded/items/sword";
const GOLD: &str = "/guarded/items/gold";

#[tokio::main]
async fn main() -> amphora::Result<()> {
    let world = LocalWorld::start().await?;
    let ada = world.node().player("ada").join().await?;
    let bob = world.node().player("bob").join().await?;
    let sword = ada.put(SWORD, "sharp").owner("ada").await?.version;
    let gold = bob.put(GOLD, "100").owner("bob").await?.version;

    // Only an owner may change an item, so Ada lends Bob her rights, for these two writes alone.
    let swap = ada.transaction().put_if(SWORD, sword, "sharp").owner("bob").put_if(GOLD, gold, "100").owner("ada");
    let text = swap.offer("bob", Duration::from_secs(60)).await?.to_string();

    // The text reaches Bob by any chat. It has his rights too once he accepts, so his game shows him all of it first.
    for write in bob.inspect_offer(&text)?.writes {
        println!("{} would go to {}", write.name, write.owner.as_deref().unwrap_or("its owner"));
    }
    // After an unknown outcome he would repeat it. Under one id, that gets the first result.
    assert_eq!(bob.accept(&text).id("trade 1").await?, bob.accept(&text).id("trade 1").await?);
    assert!(matches!(bob.accept(&text).await, Err(Error::Forbidden(_))));

    for item in [SWORD, GOLD] {
        let item = ada.get(item).safe().await?.expect("items are never lost");
        println!("{} belongs to {}", item.info().name(), item.info().owner().unwrap_or("nobody"));
    }
    Ok(())
}
