//! What the law asks of a studio: giving a player all that the world has about them, and erasing it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use amphora_proto::wire::admin_request::Action;
use amphora_proto::wire::history_request::Wanted;
use amphora_proto::{Error, Name, NameKey, Result, limits};
use bytes::Bytes;
use serde_json::{Value, json};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::files::{Draft, io_error, spare_vital};
use crate::{Download, Get, Node};

const INDEX: &str = "index.json";

fn seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

/// A ZIP file that is being written, off the runtime's threads. Dropping it removes it.
struct Archive<'a> {
    node: &'a Node,
    path: &'a Path,
    zip: Option<ZipWriter<File>>,
    draft: Draft,
    files: usize,
}

impl Archive<'_> {
    async fn change(
        &mut self,
        work: impl FnOnce(&mut ZipWriter<File>) -> std::io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let mut zip = self.zip.take();
        let done;
        (done, self.zip) =
            self.node.peer().session.tasks().blocking(move || (zip.as_mut().map_or(Ok(()), work), zip)).await?;
        done.map_err(io_error("write", self.path))
    }

    async fn begin(&mut self, file: String, size: u64) -> Result<()> {
        let options = SimpleFileOptions::default().large_file(size >= u64::from(u32::MAX));
        self.change(move |zip| Ok(zip.start_file(file, options)?)).await
    }

    /// Adds the value that a read finds, and returns its line of the index. Names may have any byte, so files go by number.
    async fn add(&mut self, read: Get) -> Result<Option<Value>> {
        let Some(found) = read.open().await? else { return Ok(None) };
        self.files += 1;
        let (file, info) = (format!("values/{}", self.files), found.info());
        self.begin(file.clone(), info.size()).await?;
        self.copy(&found).await?;
        Ok(Some(json!({
            "file": file, "version": info.version().to_string(), "time": seconds(info.written()), "writer": info.writer(),
            "size": info.size(), "deleted": false, "owner": info.owner(), "at": info.position().map(|at| [at.x, at.y]),
            "expires": info.expires().map(seconds), "metadata_hex": hex::encode(info.metadata()),
        })))
    }

    async fn copy(&mut self, found: &Download) -> Result<()> {
        let mut pieces = found.read(..);
        while let Some(piece) = pieces.next().await.transpose()? {
            self.change(move |zip| zip.write_all(&piece)).await?;
        }
        Ok(())
    }

    async fn finish(mut self, index: Value) -> Result<()> {
        self.begin(INDEX.into(), 0).await?;
        self.change(move |zip| Ok(serde_json::to_writer_pretty(zip, &index)?)).await?;
        let Self { node, path, zip, draft, .. } = self;
        let publish = move || {
            zip.map_or(Ok(()), |zip| zip.finish()?.sync_all())?;
            draft.publish()
        };
        node.peer().session.tasks().blocking(publish).await?.map_err(io_error("write", path))
    }
}

impl Node {
    /// Writes all that the world has about a player to a ZIP file, decrypted: what is under the player's prefixes, with its history, and
    /// the shared objects that the player last wrote or owns. `index.json` describes them. It needs the studio role, unless the player is this node's.
    pub async fn export_player(&self, player: &str, path: impl AsRef<Path>) -> Result<()> {
        let (session, path) = (&self.peer().session, path.as_ref());
        if session.certificate().player != player {
            self.administer(Action::Find(player.into()), self.timeout()).await?;
        }
        let names = self.names_about(player).await?;
        let (draft, file) = spare_vital(path).and_then(|()| Draft::private(path)).map_err(io_error("write", path))?;
        let mut archive = Archive { node: self, path, zip: Some(ZipWriter::new(file)), draft, files: 0 };
        let mut objects = Vec::new();
        for (name, is_own) in names {
            let mut object = archive.add(self.get(&name).safe()).await?.unwrap_or(json!({ "deleted": true }));
            let is_guarded = session.world().rules().policy(&name).guarded;
            let (revisions, mut history) =
                (if is_guarded { self.history(&name).await? } else { Vec::new() }, Vec::new());
            for revision in revisions.into_iter().filter(|revision| is_own || revision.writer == player) {
                let version = revision.version.to_string();
                if object["version"] != version {
                    let deletion = json!({ "version": version, "time": seconds(revision.time), "writer": revision.writer, "deleted": true });
                    match archive.add(self.get(&name).version(revision.version)).await {
                        // The player's saves have just thinned it out.
                        Err(Error::BadRequest(_)) => {}
                        added => history.push(added?.unwrap_or(deletion)),
                    }
                }
            }
            (object["name"], object["shared"], object["history"]) =
                (json!(name.to_string()), json!(!is_own), json!(history));
            objects.push(object);
        }
        let index = json!({
            "format": 1, "world": self.settings().name, "player": player, "time": seconds(self.now()), "complete": true, "objects": objects,
        });
        archive.finish(index).await
    }

    /// The names, each with whether it is the player's own.
    async fn names_about(&self, player: &str) -> Result<BTreeMap<Name, bool>> {
        self.check_holders("the archive would lack the player's plain and shared objects")?;
        let (world, mut names) = (self.peer().session.world(), BTreeSet::new());
        let is_own = |name: &Name| world.rules().is_of(name, player);
        for prefix in &world.rules().prefixes_of(player) {
            let mut after = Bytes::new();
            while let page @ [.., last] = &self.recall(prefix, Wanted::NamesAfter(after.clone())).await?.0.names[..] {
                after = last.clone();
                names.extend(page.iter().cloned().flat_map(Name::from_key).filter(is_own));
            }
        }
        let mut next = Some(self.list(Name::root()));
        while let Some(list) = next {
            let page = list.limit(limits::PAGE).await?;
            let about = page
                .objects
                .iter()
                .filter(|info| is_own(info.name()) || info.writer() == player || info.owner() == Some(player));
            // What it gave to another player's private prefix is that player's.
            let may_see =
                |name: &Name| world.rules().policy(name).reader.is_none_or(|reader| reader == player.as_bytes());
            names.extend(about.map(|info| info.name().detached()).filter(may_see));
            next = page.cursor.map(|cursor| self.list(Name::root()).cursor(cursor));
        }
        Ok(names.into_iter().map(|name| (name.clone(), is_own(&name))).collect())
    }

    /// Removes everything under a player's prefixes, with its history, and frees the name under a new read key. Members and running holders clear their files of it
    /// within a minute, and the rest when they return. Shared objects that the player wrote stay, and so does a ban. It needs the studio role.
    pub async fn erase_player(&self, player: &str) -> Result<()> {
        self.administer(Action::Erase(player.into()), self.timeout()).await.map(drop)
    }

    /// Fails, with the consequence, if no node that could hold plain objects is online.
    pub(crate) fn check_holders(&self, otherwise: &str) -> Result<()> {
        let world = self.peer().session.world();
        let refusal =
            || Error::Unavailable(format!("no keeper or player is online, so {otherwise}; try again when one is"));
        (!world.keepers.is_empty() || !world.map.groups.is_empty()).then_some(()).ok_or_else(refusal)
    }
}
