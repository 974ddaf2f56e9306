//! A node's store: which kind, recovering one that is damaged, and opening it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use amphora_net::Session;
use amphora_peer::Peer;
use amphora_peer::store::{Damage, SqliteStore, Store};
use amphora_proto::{Error, Result};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;

use super::StoreKind;
use crate::folder::{Claims, Folder, ROCKSDB, SQLITE};

/// How long a player with a damaged store waits to hear that a keeper is there.
const ROLL_CALL: Duration = Duration::from_secs(3);

/// The kind that was `wanted`, if that fits the folder, or else the default.
pub(super) fn store_kind(wanted: Option<StoreKind>, folder: Option<&Folder>) -> Result<StoreKind> {
    let found = [(SQLITE, StoreKind::Sqlite), (ROCKSDB, StoreKind::RocksDb)]
        .into_iter()
        .find(|(file, _)| folder.and_then(Folder::store) == Some(file));
    let kind = wanted.or(found.map(|(_, kind)| kind)).unwrap_or(if folder.is_some() {
        StoreKind::Sqlite
    } else {
        StoreKind::Memory
    });
    match (kind, found) {
        (StoreKind::Memory, _) => Ok(kind),
        (_, Some((file, other))) if other != kind => {
            Err(Error::Local(format!("the data folder has its objects in {file}; use that store, or another folder")))
        }
        _ if folder.is_none() => Err(Error::BadRequest("a store on disk needs a data folder".into())),
        (StoreKind::RocksDb, _) if cfg!(not(feature = "rocksdb")) => {
            Err(Error::BadRequest("this build has no RocksDB; build it with the cargo feature `rocksdb`".into()))
        }
        _ => Ok(kind),
    }
}

/// A player's copies are a keeper's too, so where one answers, their loss does not keep the game from starting.
pub(super) async fn recover_store(session: &Session, claims: Arc<Mutex<Claims>>) -> Result<()> {
    let (endpoint, held) = (&session.endpoint, claims.clone());
    let examined = endpoint.tasks().blocking(move || held.lock().folder.iter().try_for_each(Folder::examine)).await?;
    let Err(damage) = examined else { return Ok(()) };
    let keepers = session.world().keepers.clone();
    let mut answers: FuturesUnordered<_> = keepers.iter().map(|keeper| endpoint.connect(keeper.id)).collect();
    let answered = async {
        while let Some(answer) = answers.next().await {
            if answer.is_ok() {
                return true;
            }
        }
        false
    };
    if tokio::time::timeout(ROLL_CALL, answered).await != Ok(true) {
        return Err(claims.lock().refusal(damage));
    }
    let recover = move || {
        if let Some(tally) = &damage.tally {
            tracing::warn!(
                "{} has lost its latest writes; this node fetches them again from the others",
                damage.file.display()
            );
            return std::fs::remove_file(tally).map_err(crate::files::io_error("remove", tally));
        }
        tracing::warn!("{damage}; what is left is now in the folder `damaged`, and this node fetches its copies again");
        claims.lock().folder.iter().try_for_each(Folder::set_store_aside)
    };
    endpoint.tasks().blocking(recover).await?
}

pub(super) fn open_on_disk(
    folder: &mut Folder,
    kind: StoreKind,
    session: &Session,
    log_bytes: u64,
) -> Result<Arc<dyn Store>> {
    let name = if kind == StoreKind::RocksDb { ROCKSDB } else { SQLITE };
    let file = folder.file(name);
    let open = || {
        let store: Result<Arc<dyn Store>, _> = match kind {
            #[cfg(feature = "rocksdb")]
            StoreKind::RocksDb => amphora_peer::store::RocksStore::open(&file).map(|store| Arc::new(store) as _),
            _ => SqliteStore::open(&file).and_then(|store| store.limit_log(log_bytes).map(|()| Arc::new(store) as _)),
        };
        store.map_err(|error| folder.refusal(Damage::new(&file, format!("cannot be opened ({error})"))))
    };
    let is_new = folder.store().is_none();
    // What a first attempt leaves would be taken for damage at the next.
    let store = open().inspect_err(|_| _ = is_new.then(|| folder.set_store_aside()))?;
    folder.relabel(session.endpoint.world_key(), |label| label.copies = Some(name.into())).map(|()| store)
}

/// A file keeps its size when copies go. So one that has had more `space` is written anew, once what it holds fits.
pub(super) async fn shrink(peer: Arc<Peer>, store: Weak<dyn Store>, space: u64) {
    while peer.stats().stored_bytes > space {
        tokio::time::sleep(ROLL_CALL).await;
    }
    if let Ok(Some(Err(error))) =
        peer.session.tasks().blocking(move || store.upgrade().map(|store| store.scrub())).await
    {
        tracing::warn!("the data folder stays past its space until the next start: {error}");
    }
}
