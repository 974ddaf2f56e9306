//! Reading movement traces, as their authors wrote them or as a spreadsheet saved them again.

use std::path::Path;

use amphora::Position;
use amphora::testing::proto::text;
use anyhow::{Context, Result, bail, ensure};

/// Seconds, and where the player is then.
pub(crate) type Trace = Vec<(f64, Position)>;

/// Every trace in a folder, in order of file name.
pub(crate) fn read_folder(folder: &Path) -> Result<Vec<Trace>> {
    let entries =
        std::fs::read_dir(folder).with_context(|| format!("cannot read the traces in {}", folder.display()))?;
    let is_trace = |path: &std::path::PathBuf| {
        let hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        !hidden
            && path
                .extension()
                .is_some_and(|extension| ["csv", "tsv"].iter().any(|known| extension.eq_ignore_ascii_case(known)))
    };
    let mut paths: Vec<_> =
        entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?.into_iter().filter(is_trace).collect();
    ensure!(!paths.is_empty(), "{} has no .csv or .tsv files", folder.display());
    paths.sort();
    paths
        .iter()
        .map(|path| {
            std::fs::read(path)
                .map_err(Into::into)
                .and_then(|bytes| parse(&bytes))
                .with_context(|| format!("bad trace {}", path.display()))
        })
        .collect()
}

/// A row's fields. A tab or a semicolon separates if there is one, and a comma is then a decimal mark.
fn fields(line: &str) -> Vec<String> {
    let separator = ['\t', ';', '|', ','].into_iter().find(|separator| line.contains(*separator));
    let (mut fields, mut quoted) = (vec![String::new()], false);
    for c in line.trim().chars() {
        match c {
            '"' => quoted = !quoted,
            _ if !quoted && separator.map_or(c.is_whitespace(), |separator| c == separator) => {
                fields.push(String::new())
            }
            _ => fields.last_mut().into_iter().for_each(|field| field.push(c)),
        }
    }
    fields.iter().map(|field| field.trim().to_lowercase()).filter(|field| !field.is_empty()).collect()
}

fn number(field: &str) -> Option<f64> {
    field.replace(',', ".").replace('\u{2212}', "-").parse().ok().filter(|number: &f64| number.is_finite())
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Trace> {
    let (mut trace, mut columns) = (Trace::new(), [0, 1, 2]);
    for (line, text) in (1..).zip(text::decode(bytes).map_err(anyhow::Error::msg)?.lines()) {
        let (fields, shown) = (fields(text), text.trim().chars().take(60).collect::<String>());
        let numbers: Vec<_> = fields.iter().map(|field| number(field)).collect();
        if fields.is_empty() || fields[0].starts_with('#') {
            continue;
        }
        // A title or a header. One that names x and y says which columns they are.
        if trace.is_empty() && numbers[0].is_none() && numbers.iter().flatten().count() < 2 {
            let column = |name: &str| fields.iter().position(|field| field == name);
            if let (Some(x), Some(y), 3) = (column("x"), column("y"), fields.len()) {
                columns = [3 - x - y, x, y];
            }
            continue;
        }
        let [Some(_), Some(_), Some(_)] = numbers[..] else {
            bail!(
                "line {line} ({shown:?}): a row is three numbers: seconds, x and y; with decimal commas, separate them by semicolons or tabs"
            );
        };
        let [seconds, x, y] = columns.map(|column| numbers[column].unwrap_or_default());
        ensure!(
            trace.last().is_none_or(|(before, _)| *before < seconds),
            "line {line} ({shown:?}): the seconds must rise from row to row"
        );
        trace.push((seconds, Position::new(x, y)));
    }
    ensure!(!trace.is_empty(), "it has no rows");
    Ok(trace)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        let expected = vec![(0.0, Position::new(7.22, 5.953)), (1.0, Position::new(7.242, 6.0))];
        let saved = [
            "0\t     7.220\t     5.953\n1\t     7.242\t     6.000\n",
            "0,7.22,5.953\n1,7.242,6",
            "\u{feff}Player 1\r\n\r\nseconds;x;y\r\n0;7,22;5,953\r\n;;\r\n1;7,242;6;\r\n",
            "sep=,\n\"y\",\"x\",\"t\"\n\"5,953\",\"7,22\",\"0\"\n6,7.242,1\n",
            "# comment\n0 7.22 5.953\n1  7.242  6\n",
        ];
        for text in saved {
            assert_eq!(parse(text.as_bytes()).unwrap(), expected, "{text:?}");
            let utf16: Vec<_> =
                "\u{feff}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect();
            assert_eq!(parse(&utf16).unwrap(), expected, "{text:?} in UTF-16");
        }
    }

    #[test]
    fn an_ambiguous_or_broken_trace_names_its_line() {
        for (text, cause) in [
            ("0,7,22,5,953", "line 1"),
            ("0,1,2\n1,x,2", "line 2"),
            ("1,1,2\n0,1,2", "must rise"),
            ("0,nan,1", "line 1"),
            ("t,x,y\n", "no rows"),
        ] {
            assert!(parse(text.as_bytes()).unwrap_err().to_string().contains(cause), "{text:?}");
        }
    }
}
