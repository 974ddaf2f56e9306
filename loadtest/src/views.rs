//! Every player watches its surroundings, and what it has been told is compared with the truth.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use amphora::{Area, Change, Info, Name, Node, Version};
use parking_lot::Mutex;

use crate::oracle;
use crate::workload::Workload;

pub(crate) const RADIUS: f64 = 50.0;
pub(crate) const HEARD: &str = "nearby watcher hears";

type View = BTreeMap<Name, Version>;

#[derive(Default)]
pub(crate) struct Views(Mutex<HashMap<usize, View>>);

impl Views {
    /// Keeps a player's view until its node stops.
    pub(crate) async fn watch(self: Arc<Self>, workload: Arc<Workload>, player: usize, node: Node) {
        let Ok(mut watch) = node.watch_area(Area::around_me(RADIUS)).await else { return };
        drop(node);
        while let Some(change) = watch.next().await {
            let mut views = self.0.lock();
            let view = views.entry(player).or_default();
            match change {
                Change::Put { info, value, .. } => {
                    let rose =
                        view.insert(info.name().clone(), info.version()).is_none_or(|before| before < info.version());
                    let write = value.and_then(|value| oracle::identify(&value));
                    workload.recorder.require(rose && write.is_some(), || {
                        format!("player {player}'s watch gave {info:?} out of order, or with a wrong value")
                    });
                    // Only a player who stood well within range at the time could have heard at once.
                    let was_near = |(other, at): &(usize, amphora::Position)| {
                        *other == player
                            && info.position().is_some_and(|position| position.distance(*at) < 0.9 * RADIUS)
                    };
                    if let Some((began, others)) = write.and_then(|write| {
                        workload
                            .begun
                            .lock()
                            .get_mut(&write)
                            .map(|(began, others)| (*began, others.extract_if(.., |other| was_near(other)).count()))
                    }) && others > 0
                    {
                        workload.recorder.call(HEARD, began, Ok(()));
                    }
                }
                Change::Remove { name, .. } => _ = view.remove(&name),
                Change::Reset => view.clear(),
                _ => {}
            }
        }
    }

    pub(crate) fn snapshot(&self) -> HashMap<usize, View> {
        self.0.lock().clone()
    }
}

/// How a player's view differs from the objects that are in range of it, if it does.
pub(crate) fn difference(view: Option<&View>, node: &Node, truth: &[Info]) -> Option<String> {
    let (at, nothing) = (node.status().position?, View::new());
    let in_range = truth.iter().filter(|info| info.position().is_some_and(|position| position.distance(at) <= RADIUS));
    let (expected, view): (View, _) =
        (in_range.map(|info| (info.name().clone(), info.version())).collect(), view.unwrap_or(&nothing));
    let name = expected.keys().chain(view.keys()).find(|name| expected.get(name) != view.get(name))?;
    Some(format!("{node:?} sees {name} at {:?}, and should at {:?}", view.get(name), expected.get(name)))
}
