use std::sync::Arc;

use amphora::Node;
use tokio_util::sync::CancellationToken;

use crate::modes::Modes;

/// What every handler is given.
pub(crate) struct Context {
    pub(crate) node: Node,
    pub(crate) testing: bool,
    pub(crate) nomad: Modes,
    /// Ends the responses that would otherwise never end.
    pub(crate) stopping: CancellationToken,
}

pub(crate) type State = axum::extract::State<Arc<Context>>;
