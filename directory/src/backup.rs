//! The state's rows, as a backup carries them.

use amphora_proto::{Error, Keypair, Record, Result, Signer, WorldTime, wire};
use prost::Message;

use crate::tables::{Table, leading_number};
use crate::transactions::draft;

/// A restored world's revisions and group ids start this far above the backup's, which nodes may have gone past.
const GAP: u64 = 1 << 32;

/// The guarded objects among these rows, countersigned for their holders.
pub fn guarded_records(rows: &wire::Rows, world: &Keypair) -> Result<Vec<Record>> {
    let decode = |row: &wire::Row| {
        let object = wire::Guarded::decode(row.value.clone()).map_err(|_| Error::malformed("a guarded object"))?;
        draft(object.header.unwrap_or_default(), Some(object.content))
    };
    let drafts = rows.rows.iter().filter(|row| row.key.first() == Some(&(Table::Guarded as u8))).map(decode);
    Ok(Signer::world(world.clone()).sign(drafts.collect::<Result<_>>()?))
}

/// Takes out of the rows what was true only of the old directory, and voids what that did between the backup and `now`.
pub(crate) fn rehome(mut pages: Vec<wire::Rows>, now: WorldTime) -> Result<Vec<wire::Rows>> {
    let time = pages.iter().flat_map(|page| &page.rows).find(|row| row.key == Table::Time.key(&[]));
    let undone = wire::Undone { after: time.map_or(0, |row| leading_number(&row.value)), through: now.0 };
    for row in pages.iter_mut().flat_map(|page| &mut page.rows).filter(|row| row.key == Table::World.key(&[])) {
        let old = wire::World::decode(row.value.clone()).map_err(|_| Error::malformed("the world"))?;
        let new = wire::World {
            revision: old.revision + GAP,
            last_group: old.last_group + GAP,
            groups: Vec::new(),
            members: Vec::new(),
            keepers: Vec::new(),
            undone: [&old.undone[..], &[undone]].concat(),
            ..old
        };
        row.value = new.encode_to_vec().into();
    }
    Ok(pages)
}
