//! The files of a data folder.

pub(crate) const LABEL: &str = "amphora.toml";
pub(crate) const KEY: &str = "node.key";
pub(crate) const LOCK: &str = "lock";
pub(crate) const CACHE: &str = "cache";
#[cfg(feature = "local-world")]
pub(crate) const TOKEN: &str = "operator.token";
pub(crate) const KEEPER: &str = "keeper";
pub(crate) const DATABASE: &str = "directory.sqlite";
pub(crate) const JOURNAL: &str = "offline.sqlite";
pub(crate) const SQLITE: &str = "objects.sqlite";
pub(crate) const ROCKSDB: &str = "objects.rocksdb";
pub(crate) const BACKUPS: &str = "backups";
/// What has been replaced because it was damaged.
pub(crate) const DAMAGED: &str = "damaged";
/// Where an import builds a world, until that is whole.
pub(crate) const IMPORT: &str = "import";
