//! A report as one HTML page, with its charts as inline SVG and no script.

use std::fmt::{Display, Formatter, Result};

use amphora::{Bounds, Position, WorldMap};

use crate::report::{Table, cell};
use crate::{Report, Run};

const STYLE: &str = "body{max-width:960px;margin:2em auto;padding:0 1em;font:15px/1.45 system-ui,sans-serif;color:#1d2129}\
table{border-collapse:collapse;margin:.5em 0;font-variant-numeric:tabular-nums}td,th{padding:3px 10px;border-bottom:1px solid #ddd;text-align:right}\
td:first-child,th:first-child{text-align:left}svg{display:block;width:100%;font-size:12px}polyline{fill:none;stroke-width:1.8}\
.broken{color:#b3261e}.map{max-width:560px}h2{margin-top:2em}";
const COLOURS: [&str; 8] = ["#1f6fb2", "#d9730d", "#2e8b57", "#8e44ad", "#c2185b", "#00838f", "#6d4c41", "#616161"];
/// The plot's frame inside a chart of 960 by 300.
const LEFT: f64 = 60.0;
const WIDTH: f64 = 700.0;
const TOP: f64 = 14.0;
const HEIGHT: f64 = 250.0;

pub(crate) struct Page<'a>(pub(crate) &'a Report);

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// A named line: shares of the width, and milliseconds.
type Line = (String, Vec<(f64, f64)>);

/// Opens a chart with a logarithmic axis of milliseconds, and draws its lines.
fn chart(f: &mut Formatter<'_>, title: &str, ticks: &[(f64, String)], lines: &[Line]) -> Result {
    let exponents =
        || lines.iter().flat_map(|(_, points)| points).map(|(_, milliseconds)| milliseconds.max(0.001).log10());
    let low = exponents().fold(3.0, f64::min).floor();
    let high = exponents().fold(low + 1.0, f64::max).ceil();
    let y = |milliseconds: f64| TOP + HEIGHT * (high - milliseconds.max(0.001).log10()) / (high - low);
    write!(f, r#"<h3>{title}</h3><svg viewBox="-12 0 972 300" role="img" aria-label="{title}">"#)?;
    for level in (low as i32..=high as i32).map(|exponent| 10f64.powi(exponent)) {
        write!(
            f,
            r##"<path d="M{LEFT} {0:.1}h{WIDTH}" stroke="#e3e3e3"/><text x="{1}" y="{0:.1}" dy="4" text-anchor="end">{level} ms</text>"##,
            y(level),
            LEFT - 6.0
        )?;
    }
    for (share, label) in ticks {
        write!(
            f,
            r#"<text x="{:.1}" y="{}" text-anchor="middle">{label}</text>"#,
            LEFT + WIDTH * share,
            TOP + HEIGHT + 20.0
        )?;
    }
    for (index, ((name, points), colour)) in lines.iter().zip(COLOURS.iter().cycle()).enumerate() {
        let points: Vec<_> = points
            .iter()
            .map(|(share, milliseconds)| format!("{:.1},{:.1}", LEFT + WIDTH * share, y(*milliseconds)))
            .collect();
        write!(
            f,
            r#"<polyline stroke="{colour}" points="{}"/><text x="{}" y="{}" fill="{colour}">{}</text>"#,
            points.join(" "),
            LEFT + WIDTH + 12.0,
            24 + 17 * index,
            escape(name)
        )?;
    }
    Ok(())
}

fn over_time(f: &mut Formatter<'_>, run: &Run) -> Result {
    let seconds = run.faults.iter().map(|(at, _)| *at).fold(run.timeline.len() as f64, f64::max);
    let line = |name: &str, tail: bool| {
        let points = (0u32..).zip(&run.timeline).filter_map(|(second, (median, p99, _))| {
            Some(((f64::from(second) + 0.5) / seconds, (*if tail { p99 } else { median })?))
        });
        (name.to_string(), points.collect())
    };
    let ticks: Vec<_> =
        (0..=4).map(|tick| (f64::from(tick) / 4.0, format!("{:.0} s", seconds * f64::from(tick) / 4.0))).collect();
    chart(f, "Latency over time", &ticks, &[line("median", false), line("99th percentile", true)])?;
    for (at, what) in &run.faults {
        write!(
            f,
            r##"<path class="fault" d="M{:.1} {TOP}v{HEIGHT}" stroke="#555" stroke-opacity=".35" stroke-width="2" stroke-dasharray="3"><title>{at:.1} s: {}</title></path>"##,
            LEFT + WIDTH * at / seconds,
            escape(what)
        )?;
    }
    for (second, (.., failed)) in (0u32..).zip(&run.timeline).filter(|(_, (.., failed))| *failed > 0) {
        write!(
            f,
            r##"<circle cx="{:.1}" cy="{}" r="3.5" fill="#b3261e"><title>{failed} calls failed</title></circle>"##,
            LEFT + WIDTH * (f64::from(second) + 0.5) / seconds,
            TOP + HEIGHT
        )?;
    }
    write!(
        f,
        r##"<text x="{0}" y="58" fill="#555">┊ a fault</text><text x="{0}" y="75" fill="#b3261e">● failed calls</text></svg>"##,
        LEFT + WIDTH + 12.0
    )
}

fn by_percentile(f: &mut Formatter<'_>, run: &Run) -> Result {
    let share = |index: usize| index as f64 / (run.curves[0].points.len() - 1) as f64;
    let ticks: Vec<_> = run.curves[0]
        .points
        .iter()
        .enumerate()
        .map(|(index, (percentile, _))| (share(index), format!("{percentile}%")))
        .collect();
    let lines: Vec<_> = run
        .curves
        .iter()
        .map(|curve| {
            (
                curve.name.clone(),
                curve.points.iter().enumerate().map(|(index, point)| (share(index), point.1)).collect(),
            )
        })
        .collect();
    chart(f, "Latency by percentile", &ticks, &lines)?;
    f.write_str("</svg>")
}

fn map(f: &mut Formatter<'_>, Bounds { min, max }: &Bounds, map: &WorldMap) -> Result {
    let scale = 500.0 / (max.x - min.x).max(max.y - min.y);
    let place = |at: &Position| ((at.x - min.x) * scale, (max.y - at.y) * scale);
    write!(
        f,
        r#"<h3>The map at the end</h3><p>Super-peers are ringed.</p><svg class="map" viewBox="-8 -8 516 {:.0}" role="img" aria-label="The map">"#,
        (max.y - min.y) * scale + 16.0
    )?;
    let colour = |group: &amphora::GroupInfo| format!("hsl({:.0} 60% 45%)", (group.id as f64 * 137.5) % 360.0);
    for group in &map.groups {
        let corners: Vec<_> = group.cell.iter().map(place).map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        write!(
            f,
            r#"<polygon points="{}" fill="{1}" fill-opacity=".15" stroke="{1}"/>"#,
            corners.join(" "),
            colour(group)
        )?;
    }
    for (group, player) in map.groups.iter().flat_map(|group| group.players.iter().map(move |player| (group, player))) {
        let ((x, y), ring) = (place(&player.position), if player.node == group.super_peer { 2 } else { 0 });
        write!(
            f,
            r##"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{}" stroke="#000" stroke-width="{ring}"><title>{}</title></circle>"##,
            colour(group),
            escape(&player.player)
        )?;
    }
    f.write_str("</svg>")
}

fn table(f: &mut Formatter<'_>, table: &Table) -> Result {
    write!(f, "<h3>{}</h3><table><tr>", escape(&table.title))?;
    table.columns.iter().try_for_each(|column| write!(f, "<th>{}", escape(column)))?;
    for row in &table.rows {
        f.write_str("<tr>")?;
        row.iter().try_for_each(|value| write!(f, "<td>{}", escape(&cell(value))))?;
    }
    f.write_str("</table>")
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let (title, verdict) = (
            format!("Amphora: {:?}, seed {}", self.0.scenario, self.0.seed),
            if self.0.ok { "Every check held." } else { "Checks failed." },
        );
        write!(
            f,
            r#"<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title><style>{STYLE}</style><h1>{title}</h1><p>{verdict}</p>"#
        )?;
        for run in &self.0.runs {
            write!(f, "<h2>{}</h2>", escape(&run.title))?;
            run.broken
                .iter()
                .chain(&run.failures)
                .try_for_each(|text| write!(f, r#"<p class="broken">{}</p>"#, escape(text)))?;
            run.tables.iter().try_for_each(|each| table(f, each))?;
            f.write_str("<table>")?;
            run.figures
                .iter()
                .try_for_each(|(name, value)| write!(f, "<tr><td>{}<td>{}", escape(name), escape(&cell(value))))?;
            f.write_str("</table>")?;
            if !run.curves.is_empty() {
                over_time(f, run)?;
                by_percentile(f, run)?;
            }
            run.map.iter().try_for_each(|(bounds, groups)| map(f, bounds, groups))?;
            if !run.faults.is_empty() {
                write!(f, "<details><summary>{} faults</summary><ul>", run.faults.len())?;
                run.faults.iter().try_for_each(|(at, what)| write!(f, "<li>{at:.1} s: {}", escape(what)))?;
                f.write_str("</ul></details>")?;
            }
        }
        writeln!(f, "</html>")
    }
}
