//! Opening the state, the log and the backups of earlier releases. There is a file for each version of a member's folder.
//!
//! A member may have stopped before it applied the end of its log, while another applied it under the earlier release.
//! The two must still agree, so an earlier command does here what it did then.

mod v1;
mod v2;

use amphora_proto::wire;
pub(crate) use v1::{make_shrinkable, upgrade};

use crate::state::applying::{FORMAT, State};
use crate::state::tables::{Fault, Tables};

/// Applies a command of any version that this release knows.
pub(crate) fn apply(state: &mut State<'_, impl Tables>, command: wire::Command) -> Result<Vec<wire::Outcome>, Fault> {
    let (Some(action), format @ (0 | FORMAT)) = (command.action, command.format) else {
        return Err("the log has a command that this release does not know; upgrade this member".into());
    };
    v1::around(state, action, |state, action| {
        state.advance(command.time);
        if format == FORMAT { state.apply(action) } else { v2::apply(state, action) }
    })
}
