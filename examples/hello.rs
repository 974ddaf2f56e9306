//! One player writes, and another reads.

#[tokio::main]
async fn main() -> amphora::Result<()> {
    let world = amphora::LocalWorld::start().await?;
    let ada = world.node().player("ada").at(120.0, 48.5).join().await?;
    let bob = world.node().player("bob").at(125.0, 50.0).join().await?;
    ada.put("/world/chest/12", "3 gold").at(121.0, 50.0).safe().await?;
    let chest = bob.get("/world/chest/12").await?.expect("ada has written it");
    println!("bob finds {:?}, left by {}", chest.value(), chest.info().writer());
    Ok(())
}
