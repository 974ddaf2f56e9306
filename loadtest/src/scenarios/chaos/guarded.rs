//! Guarded objects, small and large, which a restore takes back to its copy and nothing else may.

use std::time::Duration;

use amphora::testing::Cluster;
use amphora::{Bytes, Node, ReadMode, Version};
use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use tokio::time::{Instant, sleep};

use super::PATIENCE;
use crate::oracle;
use crate::recorder::Recorder;

const OBJECTS: usize = 8;

struct Acknowledged {
    object: usize,
    version: Version,
    began: Instant,
    ended: Instant,
}

pub(super) struct Guarded(Mutex<Vec<Acknowledged>>);

fn name(object: usize) -> String {
    format!("/guarded/load/{object}")
}

/// Every other object is in segments.
fn value(object: usize) -> Bytes {
    oracle::value(object, 0).repeat(if object.is_multiple_of(2) { 1 } else { 20 }).into()
}

impl Guarded {
    pub(super) async fn create(node: &Node) -> amphora::Result<Self> {
        let guarded = Self(Mutex::default());
        futures::future::try_join_all((0..OBJECTS).map(|object| guarded.write(node, object, 10 * PATIENCE))).await?;
        Ok(guarded)
    }

    pub(super) async fn write(&self, node: &Node, object: usize, patience: Duration) -> amphora::Result<()> {
        let began = Instant::now();
        let put = node.put(name(object), value(object)).at(100.0 * object as f64, 500.0);
        let version = put.timeout(patience).await?.version;
        self.0.lock().push(Acknowledged { object, version, began, ended: Instant::now() });
        Ok(())
    }

    pub(super) async fn write_until(&self, cluster: &Cluster, recorder: &Recorder, mut random: SmallRng, end: Instant) {
        while Instant::now() < end {
            sleep(Duration::from_millis(random.random_range(0..600))).await;
            let Some((_, node)) = cluster.live().choose(&mut random).cloned() else { continue };
            let began = Instant::now();
            let written = self.write(&node, random.random_range(0..OBJECTS), PATIENCE).await;
            recorder.call("guarded write", began, written.map_err(|error| error.to_string()));
        }
    }

    /// What was written between `copied` and `restored` must be gone, all else must be there, and every mode must agree.
    pub(super) async fn check(&self, cluster: &Cluster, recorder: &Recorder, (copied, restored): (Instant, Instant)) {
        let live = cluster.live();
        for (object, name) in (0..OBJECTS).map(|object| (object, name(object))) {
            let mut found = Vec::new();
            for (turn, mode) in [ReadMode::Safe, ReadMode::Fast, ReadMode::Parallel].into_iter().enumerate() {
                let read = live[(object + turn) % live.len()].1.get(&name).mode(mode).await;
                found.push(
                    read.map(|read| read.filter(|read| read.value() == value(object)).map(|read| read.version())),
                );
            }
            recorder.require(found.iter().all(|other| *other == found[0]), || {
                format!("reads of {name} disagree: {found:?}")
            });
            let (version, all) = (found[0].clone().ok().flatten(), self.0.lock());
            let writes = || all.iter().filter(|write| write.object == object);
            let owed = writes()
                .filter(|write| write.ended < copied || write.began > restored)
                .map(|write| write.version)
                .max();
            recorder.require(version >= owed, || {
                format!("the guarded write of {name} at {owed:?} is lost; a safe read gives {:?}", found[0])
            });
            let undone =
                writes().any(|write| write.began > copied && write.ended < restored && Some(write.version) == version);
            recorder.require(!undone, || format!("{name} is at {version:?}, which a restore has undone"));
        }
    }
}
