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

#[cfg(test)]
mod tests {
    use amphora_proto::wire::command::Action;
    use amphora_proto::{Genesis, Group, Keypair, Name, NameKey, WorldFile};
    use prost::Message;

    use super::*;
    use crate::state::tables::Table;
    use crate::storage::map_tests::{apply, contact, ids, reshape, split, tables, with_groups};

    #[test]
    fn the_groups_in_the_world_s_row_are_all_there_and_go_on() {
        let group =
            |id: u64| wire::Group { id, site: Some(Default::default()), epoch: 1, super_peer: Some(contact(id as u8)) };
        let groups = vec![group(1), group(5)];
        let old = wire::World { revision: 50, groups, last_group: 8, ..WorldFile::default().genesis() };
        // Rows of groups are there too if a later release has had the folder before.
        for tables in [tables(), with_groups(3)] {
            tables.put(&Table::World.key(&[]), &old.encode_to_vec()).unwrap();
            upgrade(&tables).unwrap();
            let opened = apply(&tables, []);
            assert!(opened.map.groups.iter().map(|group| wire::Group::from(group as &Group)).eq(old.groups.clone()));
            let dissolve = reshape(5, wire::reshape_request::Change::Dissolve(wire::Empty {}));
            let after = apply(&tables, [dissolve, split(2)]);
            assert_eq!((after.revision, after.map.revision, ids(&after)), (50, 52, vec![1, 9]));
        }
    }

    #[test]
    fn an_earlier_command_is_judged_as_it_was_and_a_later_one_stops_the_member() {
        let (tables, key) = (with_groups(1), Keypair::from_secret([1; 32]));
        let mut state = State::load(&tables, &key, None).unwrap();
        let mut gift = |format: u32| {
            let value = wire::Value { owner: Some("nobody".into()), ..Default::default() };
            let name = "/guarded/gift".parse::<Name>().unwrap().key();
            let writes = vec![wire::Write { name, action: Some(wire::write::Action::Put(value)), condition: None }];
            let commit = wire::Commit {
                transaction: Some(wire::Transaction { id: vec![format as u8].into(), writes, ..Default::default() }),
                caller: Some(wire::Certificate { key: key.id().to_bytes(), ..Default::default() }),
                ..Default::default()
            };
            let action = Some(Action::Commits(wire::Commits { commits: vec![commit] }));
            let outcomes = super::apply(&mut state, wire::Command { time: 1, action, format });
            outcomes.ok().map(|outcomes| outcomes[0].refusal.is_none())
        };
        assert_eq!([3, 0, 4].map(&mut gift), [Some(false), Some(true), None]);
    }
}
