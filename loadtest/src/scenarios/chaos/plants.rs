//! A lost write of each kind, behind the product's back, to see that the checks catch it.

use std::time::{Duration, SystemTime};

use amphora::hooks::{self, Lie};
use amphora::testing::proto::{Draft, VersionParts, WorldTime, wire};
use amphora::testing::{Health, Machine, peer};
use amphora::{Node, Version, WriteMode};
use anyhow::Result;
use futures::future::{join_all, try_join_all};

use super::guarded::Guarded;
use super::{Chaos, MEMBERS, PATIENCE};
use crate::outages::Restores;
use crate::{faults, oracle};

pub(super) async fn plant(chaos: &Chaos<'_>, guarded: &Guarded, restores: &Restores) -> Result<()> {
    let (cluster, members) = (chaos.cluster, || (0..MEMBERS).map(Machine::Member));
    let settle = async || cluster.settle(faults::HEALING).await.map_err(anyhow::Error::msg);
    settle().await?;
    let writer = cluster.live()[0].1.clone();
    let write = async |object| {
        chaos.write(&writer, object, None, WriteMode::Safe).await?;
        peer(&writer).calls.writer.finish().await;
        anyhow::Ok(())
    };

    chaos.recorder.fault("planted: the directory goes back to a copy, and the checker is not told");
    guarded.write(&writer, 0, 10 * PATIENCE).await?;
    join_all(members().map(|member| cluster.crash(member))).await;
    restores.put_back()?;
    try_join_all(members().map(|member| cluster.boot(member))).await?;
    settle().await?;
    try_join_all((0..3).map(&write)).await?;
    settle().await?;

    chaos.recorder.fault("planted: holders acknowledge a write and drop it");
    let nodes: Vec<_> = cluster.live().into_iter().map(|(_, node)| node).chain(cluster.keepers()).collect();
    nodes.iter().for_each(|node| hooks::set_lie(node, Some(Lie::Replay)));
    write(0).await?;
    nodes.iter().for_each(|node| hooks::set_lie(node, None));

    chaos.recorder.fault("planted: every disk says that it has stored a write");
    let players = cluster.live().into_iter().map(|(player, _)| Machine::Player(player));
    let disks: Vec<_> = players.chain(members()).map(|machine| cluster.disk(machine)).collect();
    disks.iter().for_each(|disk| disk.set(Health::Forgetful));
    write(1).await?;
    disks.iter().for_each(|disk| disk.set(Health::Sound));

    chaos.recorder.fault("planted: every copy of a write is damaged");
    let value = oracle::value(2, chaos.objects[2].lock().turns - 1);
    Ok(disks.iter().try_for_each(|disk| disk.corrupt(&value).map(drop))?)
}

/// Sends a write as a node would whose time had stood still since `time`, and takes it for acknowledged.
pub(super) async fn write_as_of(
    chaos: &Chaos<'_>,
    node: &Node,
    name: &str,
    value: &str,
    time: SystemTime,
) -> Result<()> {
    chaos.recorder.fault("planted: a node's time stood still while it slept");
    let time = WorldTime(0) + time.duration_since(SystemTime::UNIX_EPOCH)? - Duration::from_secs(1);
    let version = Some(Version::new(time, peer(node).session.id().short()).into());
    let header = wire::Header { version, size: value.len() as u64, ..Default::default() };
    peer(node).serving.chores.pursue(
        peer(node).calls.signing.sign(Draft::new(name.parse()?, header, Some(value.to_string().into()))).await?,
    );
    Ok(())
}
