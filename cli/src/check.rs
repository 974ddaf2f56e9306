//! `check`.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, bail};

pub(crate) fn run(folder: &Path) -> Result<()> {
    let (report, mut out) = (amphora::check_folder(folder)?, std::io::stdout());
    if report.damage.is_empty() {
        return Ok(writeln!(
            out,
            "{} is sound. Copies and guarded objects checked: {}.",
            folder.display(),
            report.checked
        )?);
    }
    // The verdict must not depend on whether anyone reads the list.
    let _ = report.damage.iter().try_for_each(|damage| writeln!(out, "{damage}"));
    bail!("{} is damaged. Faults found: {}", folder.display(), report.damage.len() as u64 + report.unlisted)
}
