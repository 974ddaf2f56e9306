//! Version 2. Its state opens as it is: a name's row has no tenure, and so is unsettled.

use amphora_proto::wire;
use amphora_proto::wire::command::Action;

use crate::migrations::v1;
use crate::state::applying::State;
use crate::state::tables::{Fault, Tables};
use crate::state::transactions::Checks;

/// Its commands have the same format number as those of version 1, and differ by their fields.
pub(super) fn apply(state: &mut State<'_, impl Tables>, action: Action) -> Result<Vec<wire::Outcome>, Fault> {
    match action {
        Action::Commits(wire::Commits { commits }) => {
            let checks = Checks { strict: false, ..v1::checks(&commits) };
            state.commit(commits, checks)
        }
        action => v1::apply(state, action),
    }
}
