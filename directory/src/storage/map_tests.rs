//! The map through the state's commands, restarts and backups.

use amphora_proto::wire::command::Action;
use amphora_proto::wire::reshape_request::Change;
use amphora_proto::{Genesis, Keypair, World, WorldFile, WorldTime, wire};
use rusqlite::Connection;

use crate::state::applying::State;
use crate::state::tables::{Row, Tables};
use crate::storage::backup::rehome;
use crate::storage::database::page_after;

pub(crate) fn tables() -> Connection {
    let tables = Connection::open_in_memory().unwrap();
    tables.execute_batch("CREATE TABLE state (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL)").unwrap();
    tables
}

pub(crate) fn contact(node: u8) -> wire::Contact {
    wire::Contact { id: vec![node; 32].into(), addresses: vec![format!("127.0.0.1:{node}")] }
}

pub(crate) fn reshape(group: u64, change: Change) -> Action {
    let request = Some(wire::ReshapeRequest { group, epoch: 1, change: Some(change), candidacy: None });
    Action::Reshape(wire::Reshaping { request, caller: Some(contact(1)) })
}

pub(crate) fn split(heir: u8) -> Action {
    let site = Some(wire::Point { x: heir.into(), y: 0.0 });
    reshape(1, Change::Split(wire::Split { kept: None, site, super_peer: Some(contact(heir)) }))
}

/// Applies commands, none of which may be refused, and checks that a restart finds the world as they left it.
pub(crate) fn apply(tables: &Connection, actions: impl IntoIterator<Item = Action>) -> World {
    let key = Keypair::from_secret([1; 32]);
    let mut state = State::load(tables, &key, None).unwrap();
    for action in actions {
        let outcomes = state.apply(action).unwrap();
        assert_eq!(outcomes[0].refusal, None);
    }
    let [running, restarted] =
        [state.finish(), State::load(tables, &key, None).unwrap().finish()].map(|world| world.unwrap().unwrap());
    let gist = |world: &World| (world.encoded.clone(), world.map.revision, world.map.groups.clone());
    assert_eq!(gist(&running), gist(&restarted));
    World::clone(&running)
}

pub(crate) fn with_groups(count: u8) -> Connection {
    let (tables, found) = (tables(), reshape(0, Change::Found(Default::default())));
    apply(&tables, [Action::Create(WorldFile::default().genesis()), found].into_iter().chain((2..=count).map(split)));
    tables
}

pub(crate) fn ids(world: &World) -> Vec<u64> {
    world.map.groups.iter().map(|group| group.id).collect()
}

#[test]
fn a_hand_over_writes_as_little_among_two_hundred_groups_as_among_twenty() {
    let written = [20, 200].map(|count| {
        let tables = with_groups(count);
        let rows = || tables.range(&[], &[0xff], u32::MAX).unwrap();
        let before: Vec<Row> = rows();
        apply(&tables, [reshape(7, Change::HandOver(contact(255)))]);
        rows().into_iter().filter(|row| !before.contains(row)).map(|(_, value)| value.len()).collect::<Vec<_>>()
    });
    assert!(written.iter().all(|rows| rows.len() == 2 && rows.iter().sum::<usize>() < 100), "{written:?}");
}

#[test]
fn the_world_and_its_map_count_their_revisions_together_and_no_id_comes_twice() {
    let tables = with_groups(3);
    let before = apply(&tables, [reshape(3, Change::Dissolve(wire::Empty {}))]);
    let listed = apply(&tables, [Action::Keepers(wire::Contacts { contacts: vec![contact(9)] })]);
    let after = apply(&tables, [split(4)]);
    assert_eq!([listed.revision, listed.map.revision, after.revision], [before.map.revision + 1; 3]);
    assert_eq!((after.map.revision, ids(&after)), (listed.revision + 1, vec![1, 2, 4]));
}

#[test]
fn an_import_and_an_older_copy_start_with_no_groups_and_above_every_id_and_revision() {
    let (tables, imported) = (with_groups(5), tables());
    let (before, found) = (apply(&tables, []), || reshape(0, Change::Found(Default::default())));
    let pages = rehome(vec![page_after(&tables, &[]).unwrap()], &[], WorldTime(1)).unwrap();
    let disowned = Action::Resume(wire::Resume { wall: 1, disowned: before.map.revision + 1 });
    for after in [apply(&imported, pages.into_iter().chain([found()])), apply(&tables, [disowned, found()])] {
        assert!(matches!(ids(&after)[..], [id] if id > 5) && after.revision > before.map.revision, "{:?}", ids(&after));
    }
}
