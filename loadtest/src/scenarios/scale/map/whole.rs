//! The whole nodes among the light players, and the calls by which they are checked.

use std::time::{Duration, Instant};

use amphora::{Area, Node, Position};
use anyhow::{Result, ensure};
use rand::rngs::SmallRng;

use super::walk::{Walk, anywhere};
use crate::oracle;

const PAUSE: Duration = Duration::from_secs(2);

/// One node moves an object, and another must find it there at once, by name and by area.
async fn check(writer: &Node, reader: &Node, (object, turn): (usize, usize), at: Position) -> Result<()> {
    let (name, value) = (oracle::name(object), oracle::value(object, turn));
    writer.put(&name, value.clone()).at(at.x, at.y).safe().await?;
    ensure!(reader.get(&name).safe().await?.is_some_and(|found| found.value() == value), "a safe read missed a write");
    let listed = reader.list_area(Area::around(at.x, at.y, 20.0)).await?;
    ensure!(listed.objects.iter().any(|listed| listed.name().to_string() == name), "a list of an area missed a write");
    Ok(())
}

/// Walks, and puts an object now at its feet and now anywhere in the world. Returns the result of each round.
pub(super) async fn play(
    nodes: &[Node],
    own: usize,
    walk: &mut Walk,
    mut random: SmallRng,
    until: Instant,
) -> Vec<Result<()>> {
    let (node, reader, mut rounds) = (&nodes[own], &nodes[(own + 1) % nodes.len()], Vec::new());
    while Instant::now() < until {
        let (here, turn) = (walk.position(), rounds.len());
        let at = if turn % 4 == 3 { anywhere(node.settings().bounds, &mut random) } else { here };
        let round =
            async { node.move_to(here.x, here.y).map_err(Into::into).and(check(node, reader, (own, turn), at).await) };
        rounds.push(round.await);
        tokio::time::sleep(PAUSE).await;
    }
    rounds
}
