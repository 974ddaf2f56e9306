//! Bringing copies up to the versions that the node has only heard of.

use std::time::Duration;

use super::copies::Copies;
use super::sighting::Sighting;
use crate::Node;

/// A call of the game's that has heard of a version brings its value within this, most often.
const GRACE: Duration = Duration::from_millis(200);

/// `node` is a handle that does not keep the node running.
pub(super) async fn run(node: Node, copies: Copies) {
    loop {
        copies.stirred().await;
        tokio::time::sleep(GRACE).await;
        copies.catch_up().await;
        while let Some(name) = copies.take_wanted() {
            if let Ok(Some(object)) = node.peek(&name).await {
                copies.learn([Sighting::of(&object.info.0, Some(object.value)).unshown()]).await;
            }
        }
    }
}
