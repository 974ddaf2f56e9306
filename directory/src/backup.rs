//! The state's rows, as a backup carries them.

use amphora_proto::{Error, Keypair, Record, Result, Signer, wire};
use prost::Message;

use crate::spreading::draft;
use crate::tables::Table;

/// A restored world's revisions start this far above the backup's, which nodes may have gone past.
const REVISION_GAP: u64 = 1 << 32;

/// The guarded objects among these rows, countersigned for their holders.
pub fn guarded_records(rows: &wire::Rows, world: &Keypair) -> Result<Vec<Record>> {
    let decode = |row: &wire::Row| {
        let object = wire::Guarded::decode(row.value.clone()).map_err(|_| Error::malformed("a guarded object"))?;
        draft(object.header.unwrap_or_default(), Some(object.content))
    };
    let drafts = rows.rows.iter().filter(|row| row.key.first() == Some(&(Table::Guarded as u8))).map(decode);
    Ok(Signer::world(world.clone()).sign(drafts.collect::<Result<_>>()?))
}

/// Takes out of the rows what was true only of the old directory: its members, groups and keepers.
pub(crate) fn rehome(mut rows: wire::Rows) -> Result<wire::Rows> {
    for row in rows.rows.iter_mut().filter(|row| row.key == Table::World.key(&[])) {
        let old = wire::World::decode(row.value.clone()).map_err(|_| Error::malformed("the world"))?;
        let new = wire::World {
            revision: old.revision + REVISION_GAP,
            groups: Vec::new(),
            members: Vec::new(),
            keepers: Vec::new(),
            ..old
        };
        row.value = new.encode_to_vec().into();
    }
    Ok(rows)
}
