//! A lost write of each kind, and a doubled item, behind the product's back, to see that the checks catch them.

use std::time::Duration;

use amphora::Version;
use amphora::hooks::{self, Lie};
use amphora::testing::proto::VersionParts;
use amphora::testing::{Health, Machine, peer};
use anyhow::{Context, Result};
use futures::future::{join_all, try_join_all};

use super::calls::Writing;
use super::checks::LAST_WORD;
use super::journal::{Deed, Outcome};
use super::outages::Outages;
use super::play::{Play, guarded_name, hot_name};
use super::stage::{Actor, Stage};
use super::values::value;

pub(super) async fn plant(stage: &Stage<'_>, play: &Play<'_>, outages: &Outages<'_>) -> Result<()> {
    stage.settle().await?;
    // Nothing that went before may excuse what is planted.
    stage.journal.troubles.lock().clear();
    let writer = stage.actor(stage.cast[0]).context("nobody is up")?;
    match &play.market {
        Some(market) => market.double_an_item(&writer).await,
        None => lose_writes(stage, outages, &writer).await,
    }
}

async fn lose_writes(stage: &Stage<'_>, outages: &Outages<'_>, writer: &Actor) -> Result<()> {
    let (cluster, recorder) = (&stage.cluster, &stage.journal.recorder);
    let members = || (0..stage.plan.world.members).map(Machine::Member);
    let write = async |object| {
        let call = stage.put(writer, &hot_name(object), Writing::SAFE).await?;
        peer(&writer.node).calls.writer.finish().await;
        anyhow::Ok(call)
    };

    recorder.fault("planted: the directory goes back to a copy, and the checks are not told");
    stage.put(writer, &guarded_name(0), Writing::SAFE).await?;
    join_all(members().map(|member| cluster.crash(member))).await;
    outages.put_back()?;
    try_join_all(members().map(|member| cluster.boot(member))).await?;
    stage.settle().await?;
    try_join_all((0..3).map(&write)).await?;
    stage.settle().await?;

    recorder.fault("planted: holders acknowledge a write and drop it");
    let nodes: Vec<_> = cluster.live().into_iter().map(|(_, node)| node).chain(cluster.keepers()).collect();
    nodes.iter().for_each(|node| hooks::set_lie(node, Some(Lie::Replay)));
    write(0).await?;
    nodes.iter().for_each(|node| hooks::set_lie(node, None));

    recorder.fault("planted: every disk says that it has stored a write");
    let players = cluster.live().into_iter().map(|(player, _)| Machine::Player(player));
    let disks: Vec<_> = players.chain(members()).map(|machine| cluster.disk(machine)).collect();
    disks.iter().for_each(|disk| disk.set(Health::Forgetful));
    write(1).await?;
    disks.iter().for_each(|disk| disk.set(Health::Sound));

    recorder.fault("planted: every copy of a write is damaged");
    let damaged = value(&hot_name(2), write(2).await?, Writing::SAFE.bytes);
    stage.settle().await?;
    disks.iter().try_for_each(|disk| disk.corrupt(&damaged).map(drop))?;

    recorder.fault("planted: a safe write has the version of a node whose time stood still while it slept");
    let session = &peer(&writer.node).session;
    let version = Version::new(session.now() - Duration::from_secs(1), session.id().short());
    stage.put(writer, LAST_WORD, Writing::SAFE).await?;
    let call = stage.journal.begin(&writer.name, LAST_WORD, Deed::Put { is_safe: true, ends: None });
    stage.journal.end(call, Ok(Outcome::Written { version, is_kept: false }));
    Ok(())
}
