//! Two players swap a sword for gold. Neither can lose an item without getting the other.

use amphora::{Error, LocalWorld};

#[tokio::main]
async fn main() -> amphora::Result<()> {
    let world = LocalWorld::start().await?;
    let ada = world.node().player("ada").join().await?;
    let bob = world.node().player("bob").join().await?;
    // Only an owner may change an item, so a server in the studio role settles the trade.
    let market = world.node().player("market").studio(world.operator_token()).join().await?;

    let sword = ada.put("/guarded/items/sword", "sharp").owner("ada").await?.version;
    let gold = bob.put("/guarded/items/gold", "100").owner("bob").await?.version;
    let swap = || {
        let transaction = market.transaction().put_if("/guarded/items/sword", sword, "sharp").owner("bob");
        transaction.put_if("/guarded/items/gold", gold, "100").owner("ada").id("trade 1").commit()
    };
    // After an unknown outcome the market would repeat it. Under one id, it applies once.
    assert_eq!(swap().await?, swap().await?);

    for item in ["/guarded/items/sword", "/guarded/items/gold"] {
        let item = ada.get(item).safe().await?.expect("items are never lost");
        println!("{} belongs to {}", item.info().name(), item.info().owner().unwrap_or("nobody"));
    }
    assert!(matches!(ada.put("/guarded/items/sword", "sharp").owner("ada").await, Err(Error::Forbidden(_))));
    Ok(())
}
