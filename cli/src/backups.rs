//! `export`, `import` and `player export`.

use std::io::{self, Write};
use std::path::Path;

use amphora::{Directory, Imported, Operator};
use anyhow::Result;
use same_file::Handle;

/// Says that a file was written, where that does not become part of the file.
fn report(file: &Path, said: &str) -> Result<()> {
    let is_output = !file.is_file() || Handle::stdout().ok() == Handle::from_path(file).ok();
    Ok(if is_output { writeln!(io::stderr(), "{said}") } else { writeln!(io::stdout(), "{said}") }?)
}

pub(crate) async fn export(operator: &Operator, file: &Path) -> Result<()> {
    let objects = operator.export(file).await?;
    report(file, &format!("Wrote {objects} objects to {}. Keep it secret: it has the world's key.", file.display()))
}

pub(crate) async fn export_player(operator: &Operator, player: &str, file: &Path) -> Result<()> {
    operator.node().export_player(player, file).await?;
    report(file, &format!("Wrote {}. It has the player's private values in the clear.", file.display()))
}

pub(crate) async fn import(file: &Path, data: &Path, token: Option<&str>, repair: bool) -> Result<()> {
    let Imported { erasures, directory, keeper, .. } =
        if repair { Directory::repair(file, data, token).await } else { Directory::import(file, data, token).await }?;
    let source = |is_restored| if is_restored { "are the backup's" } else { "were sound, and are as they were" };
    let restored = if repair {
        format!(
            "Repaired. The guarded objects {}. The plain objects {}.\nStart it as before.",
            source(directory),
            source(keeper)
        )
    } else {
        format!(
            "Restored. Start it with `amphora directory --data {} --advertise HOST:PORT`. At the old address, the old invite still works.",
            data.display()
        )
    };
    let erased = match erasures {
        None if directory => {
            "\nThere is no list of erasures beside the backup, so any player who was erased after it is back. Erase them again.".into()
        }
        None | Some(0) => String::new(),
        Some(count) => format!("\nThe erasures that are listed beside the backup hold: {count}."),
    };
    Ok(writeln!(io::stdout(), "{restored}{erased}")?)
}
