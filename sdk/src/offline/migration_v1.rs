//! Version 1 of the journal queued a write with no condition as it was, to replace whatever it would meet.

use amphora_proto::{Result, wire};

use super::knowledge::Knowledge;
use super::queue::Queue;
use super::ties::tie;
use crate::plan::{changes, name_of};

/// Ties those writes to what the journal knows.
pub(super) async fn upgrade(knowledge: &Knowledge) -> Result<()> {
    for id in knowledge.on_queue(|queue| Ok(queue.ids())).await? {
        let entry = knowledge.on_queue(move |queue| queue.get(id)).await?;
        let Some(entry) = entry.filter(|entry| entry.writes.iter().any(is_untied)) else { continue };
        let mut known = Vec::new();
        for write in &entry.writes {
            known.push(knowledge.before(id, &name_of(write)?).await?);
        }
        let change =
            move |entry: &mut wire::QueuedWrites| (0..).zip(known).for_each(|(index, known)| tie(entry, index, known));
        knowledge.on_queue(move |queue: &Queue| queue.change(id, change)).await?;
    }
    Ok(())
}

fn is_untied(write: &wire::Write) -> bool {
    write.condition.is_none() && changes(write)
}
