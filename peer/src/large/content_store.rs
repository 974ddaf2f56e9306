//! The content store, for tasks: its file is read off the runtime's threads.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use amphora_net::Tasks;
use amphora_proto::{Error, Result};
use bytes::Bytes;
use parking_lot::Mutex;

use super::cache::{Cache, Hash};

pub(crate) struct ContentStore {
    cache: Mutex<Cache>,
    on_disk: bool,
    tasks: Tasks,
    hits: AtomicU64,
}

impl ContentStore {
    /// Without a file, it is in memory.
    pub(crate) fn new(file: Option<PathBuf>, size: u64, tasks: Tasks) -> Self {
        Self { on_disk: file.is_some(), cache: Mutex::new(Cache::new(file, size)), tasks, hits: AtomicU64::new(0) }
    }

    pub(super) async fn get(self: &Arc<Self>, hash: Hash) -> Result<Option<Bytes>> {
        let content = self.run(move |cache| cache.get(&hash)).await?;
        self.hits.fetch_add(content.is_some().into(), Relaxed);
        Ok(content)
    }

    pub(super) async fn put(self: &Arc<Self>, hash: Hash, content: Bytes) -> Result<()> {
        self.run(move |cache| cache.put(hash, &content)).await
    }

    pub(crate) async fn clear(self: &Arc<Self>) -> Result<()> {
        self.run(Cache::clear).await?.map_err(|error| Error::Local(format!("cannot remove the cache: {error}")))
    }

    async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Cache) -> T + Send + 'static,
    ) -> Result<T> {
        let store = self.clone();
        let work = move || work(&mut store.cache.lock());
        if self.on_disk { self.tasks.blocking(work).await } else { Ok(work()) }
    }

    pub(crate) fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    pub(crate) fn close(&self) {
        self.cache.lock().close();
    }
}
