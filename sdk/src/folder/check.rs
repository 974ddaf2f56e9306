//! Reading all of a stopped folder.

use std::path::Path;

use amphora_peer::store::{Damage, SqliteFile, SqliteStore, Store};
use amphora_proto::{Error, NodeId, Result};

use super::{DATABASE, Folder, KEEPER, KEY, Kind, LABEL, LOCK, Label, ROCKSDB, SQLITE, writable};

/// Past this many, what is damaged is only counted.
const LISTED: usize = 100;

/// What [`check_folder`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FolderReport {
    /// The copies and guarded objects that were read.
    pub checked: u64,
    /// A sentence for each thing that is wrong, which names its file; at most 100. None if the folder is sound.
    pub damage: Vec<String>,
    /// How many more there are.
    pub unlisted: u64,
}

impl FolderReport {
    fn note(&mut self, damage: impl ToString) {
        if self.damage.len() < LISTED { self.damage.push(damage.to_string()) } else { self.unlisted += 1 }
    }
}

/// Verifies the data folder of a player, a keeper or a directory member, with every signature in it, and changes nothing.
///
/// It blocks for as long as reading the folder takes. It fails if there is no such folder or if a node is running on it. A member's
/// folder needs the feature `local-world`.
pub fn check_folder(folder: impl AsRef<Path>) -> Result<FolderReport> {
    let (path, mut report) = (folder.as_ref(), FolderReport::default());
    let has = |files: &[&str]| files.iter().any(|file| path.join(file).exists());
    if !has(&[LABEL, KEY, DATABASE, SQLITE, ROCKSDB]) {
        return Err(Error::Local(format!("{} is not one of Amphora's data folders", path.display())));
    }
    let labelled = Label::read(path, Error::Local).ok().flatten().map(|label| label.kind);
    let kind = labelled.unwrap_or(if has(&[DATABASE, KEEPER]) { Kind::Directory } else { Kind::Node });
    check(path, kind, &mut report).map(|()| report)
}

fn check(path: &Path, kind: Kind, report: &mut FolderReport) -> Result<()> {
    let writable = writable::check(path).map_err(|error| report.note(error));
    let _lock = (writable.is_ok() && path.join(LOCK).exists()).then(|| Folder::lock(path)).transpose()?;
    let mut had_keeper = false;
    if let Ok(folder) = Folder::read(path, kind).map_err(|error| report.note(error)) {
        had_keeper = kind == Kind::Directory && folder.label.as_ref().is_some_and(|label| label.copies.is_some());
        folder.lost_key().filter(|_| kind == Kind::Node).into_iter().for_each(|damage| report.note(damage));
        crate::offline::Journal::examine(&folder.file(super::JOURNAL)).unwrap_or_else(|damage| report.note(damage));
        let world = folder.label.as_ref().and_then(Label::world);
        let read = match (folder.examine(), kind, world) {
            (Err(damage), ..) => Err(damage),
            (_, Kind::Directory, _) => check_member(&folder, report)?,
            (_, Kind::Node, Some(world)) => check_store(&folder, world, report)?,
            (_, Kind::Node, None) => Ok(0),
        };
        read.map(|count| report.checked += count).unwrap_or_else(|damage| report.note(folder.refusal(damage)));
    }
    match path.join(KEEPER) {
        keeper if kind == Kind::Directory && keeper.exists() => check(&keeper, Kind::Node, report),
        keeper => {
            had_keeper.then(|| report.note(Damage::new(&keeper, "is missing")));
            Ok(())
        }
    }
}

#[cfg(feature = "local-world")]
fn check_member(folder: &Folder, report: &mut FolderReport) -> Result<Result<u64, Damage>> {
    if let Err(error) = folder.token().and_then(|token| folder.check_world(token.key.id())) {
        report.note(error);
    }
    let file = folder.file(DATABASE);
    Ok(SqliteFile(&file).verify().and_then(|()| amphora_directory::audit(&file, |damage| report.note(damage))))
}

#[cfg(not(feature = "local-world"))]
fn check_member(_: &Folder, _: &mut FolderReport) -> Result<Result<u64, Damage>> {
    Err(Error::BadRequest("checking a directory member's folder needs the cargo feature `local-world`".into()))
}

fn check_store(folder: &Folder, world: NodeId, report: &mut FolderReport) -> Result<Result<u64, Damage>> {
    let Some(name) = folder.store() else { return Ok(Ok(0)) };
    let file = folder.file(name);
    let unreadable = |error| Damage::new(&file, format!("cannot be read ({error})"));
    let mut audit = |store: &dyn Store| {
        amphora_peer::audit(store, world, |what| report.note(Damage::new(&file, what))).map_err(unreadable)
    };
    match name {
        SQLITE => Ok(SqliteFile(&file).verify().and_then(|()| audit(&SqliteStore::read_only(&file)?))),
        #[cfg(feature = "rocksdb")]
        _ => Ok(amphora_peer::store::RocksStore::read_only(&file).and_then(|store| audit(&store))),
        #[cfg(not(feature = "rocksdb"))]
        _ => Err(Error::BadRequest("this build has no RocksDB; build it with the cargo feature `rocksdb`".into())),
    }
}

/// Which parts of a stopped member's folder can be kept.
#[cfg(feature = "local-world")]
pub(crate) struct Soundness {
    pub(crate) label: Option<Label>,
    pub(crate) has_token: bool,
    pub(crate) has_key: bool,
    pub(crate) has_database: bool,
    pub(crate) has_keeper: bool,
    /// Whose folder it is, by those of its files that can be read.
    pub(crate) worlds: Vec<NodeId>,
}

#[cfg(feature = "local-world")]
impl Soundness {
    /// It reads every page, and blocks. It fails for a folder that is a peer's, a later release's, or read-only.
    pub(crate) fn of(path: &Path) -> Result<Self> {
        writable::check(path)?;
        let read_label = |path: &Path| match Label::read(path, Error::BadRequest) {
            Err(Error::Local(why)) if why.contains("upgrade") => Err(Error::Local(why)),
            label => Ok(label.ok().flatten()),
        };
        let (keeper, database) = (path.join(KEEPER), path.join(DATABASE));
        let (label, keepers_label) = (read_label(path)?, read_label(&keeper)?);
        if label.as_ref().is_some_and(|label| label.kind != Kind::Directory) {
            return Err(Error::Local(format!("the data folder {} is a peer's, and not a directory's", path.display())));
        }
        let token = crate::files::read_text(&path.join(super::TOKEN)).ok().flatten();
        let token = token.and_then(|token| token.parse::<amphora_proto::OperatorToken>().ok());
        let is_whole = |file: &Path| SqliteFile(file).examine().and_then(|()| SqliteFile(file).verify()).is_ok();
        let is_sound = |keeper: Folder| match keeper.store() {
            Some(SQLITE) => is_whole(&keeper.file(SQLITE)),
            _ => keeper.examine().is_ok(),
        };
        let (had_keeper, mut has_bad_rows) = (label.as_ref().is_none_or(|label| label.copies.is_some()), false);
        let is_readable = is_whole(&database) && amphora_directory::audit(&database, |_| has_bad_rows = true).is_ok();
        let labels = label.iter().chain(&keepers_label).filter_map(Label::world);
        Ok(Self {
            worlds: labels.chain(token.as_ref().map(|token| token.key.id())).collect(),
            has_token: token.is_some(),
            has_key: crate::keys::read_key(&path.join(KEY)).is_ok_and(|key| key.is_some()),
            has_database: is_readable && !has_bad_rows,
            has_keeper: if keeper.exists() {
                Folder::read(&keeper, Kind::Node).is_ok_and(is_sound)
            } else {
                !had_keeper
            },
            label,
        })
    }
}
