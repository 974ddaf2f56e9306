//! What a scenario found, as text and as JSON.

use std::fmt;

use amphora::{Bounds, WorldMap};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::Scenario;

/// A scenario's findings.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Report {
    /// What ran.
    pub scenario: Scenario,
    /// Its seed.
    pub seed: u64,
    /// Whether every check held.
    pub ok: bool,
    /// One for each world that it started.
    pub runs: Vec<Run>,
}

/// One world's run.
#[derive(Default, Serialize)]
pub struct Run {
    /// What set it apart.
    pub title: String,
    /// The checks that failed.
    pub broken: Vec<String>,
    /// Single figures, by name.
    pub figures: Map<String, Value>,
    pub(crate) tables: Vec<Table>,
    /// The first calls that failed.
    pub(crate) failures: Vec<String>,
    /// Seconds into the run, and what was done then.
    pub(crate) faults: Vec<(f64, String)>,
    /// For each second: the median and 99th percentile in milliseconds, and the failures.
    #[serde(skip)]
    pub(crate) timeline: Vec<(Option<f64>, Option<f64>, u32)>,
    #[serde(skip)]
    pub(crate) curves: Vec<Curve>,
    #[serde(skip)]
    pub(crate) map: Option<(Bounds, WorldMap)>,
}

/// Milliseconds by percentile.
pub(crate) struct Curve {
    pub(crate) name: String,
    pub(crate) points: Vec<(f64, f64)>,
}

#[derive(Serialize)]
pub(crate) struct Table {
    pub(crate) title: String,
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<Vec<Value>>,
}

impl Table {
    pub(crate) fn new(title: &str, columns: &[&str]) -> Self {
        Self {
            title: title.into(),
            columns: columns.iter().map(|column| column.to_string()).collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row, given as a JSON array.
    pub(crate) fn row(&mut self, cells: Value) {
        self.rows.extend(cells.as_array().cloned());
    }
}

impl Run {
    pub(crate) fn figure(&mut self, name: &str, value: impl Into<Value>) {
        self.figures.insert(name.into(), value.into());
    }

    /// Keeps the map as a node sees it now, for the HTML report.
    pub(crate) async fn draw(&mut self, node: &amphora::Node) {
        self.map = node.map().await.ok().map(|map| (node.settings().bounds, map));
    }
}

pub(crate) fn cell(value: &Value) -> String {
    match (value, value.as_f64()) {
        (Value::String(text), _) => text.clone(),
        (Value::Null, _) => "-".into(),
        (_, Some(number)) if value.is_f64() => format!("{number:.*}", if number.abs() >= 1000.0 { 0 } else { 3 }),
        _ => value.to_string(),
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<Vec<String>> = [self.columns.clone()]
            .into_iter()
            .chain(self.rows.iter().map(|row| row.iter().map(cell).collect()))
            .collect();
        let width = |column: usize| {
            lines.iter().filter_map(|line| line.get(column)).map(|text| text.chars().count()).max().unwrap_or(0)
        };
        let is_text = |column: usize| self.rows.first().and_then(|row| row.get(column)).is_some_and(Value::is_string);
        writeln!(f, "\n{}", self.title)?;
        for line in &lines {
            let pad = |(column, text): (usize, &String)| {
                if is_text(column) {
                    format!("{text:<0$}", width(column))
                } else {
                    format!("{text:>0$}", width(column))
                }
            };
            writeln!(f, "  {}", line.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for run in &self.runs {
            writeln!(f, "== {} ==", run.title)?;
            run.tables.iter().try_for_each(|table| write!(f, "{table}"))?;
            writeln!(f)?;
            run.figures.iter().try_for_each(|(name, value)| writeln!(f, "{name}: {}", cell(value)))?;
            run.failures.iter().try_for_each(|failure| writeln!(f, "failed {failure}"))?;
            run.broken.iter().try_for_each(|broken| writeln!(f, "BROKEN: {broken}"))?;
            writeln!(f)?;
        }
        write!(f, "{} with seed {}", if self.ok { "Every check held" } else { "Checks failed" }, self.seed)
    }
}
