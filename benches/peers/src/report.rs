//! Medians, ratios and verdicts, and their Markdown.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Serialize;

use crate::engines::{self, SUBJECT};
use crate::fio;
use crate::store::{MIB, Setup};
use crate::suites::{Group, Row, Suite, Target};
use crate::worker::{Miss, Outcome, Sample};

/// The results of one suite.
#[derive(Serialize)]
pub struct Table {
    pub suite: Suite,
    pub lines: Vec<Line>,
    pub settings: BTreeSet<String>,
    pub warnings: BTreeSet<String>,
}

#[derive(Serialize)]
pub struct Line {
    name: &'static str,
    title: &'static str,
    unit: &'static str,
    store: String,
    target: Target,
    cells: BTreeMap<&'static str, Cell>,
    /// The best peer, and how many times as good pinslot is.
    best: Option<(&'static str, f64)>,
    met: Option<bool>,
}

#[derive(Default, Serialize)]
struct Cell {
    /// In the order they were taken.
    samples: Vec<Sample>,
    /// None after a miss: the turns that went well do not make up for one that did not.
    median: Option<f64>,
    miss: Option<Miss>,
}

impl Line {
    pub fn new(row: &Row, group: &Group) -> Self {
        let Setup { keys, value_bytes, budget_bytes, .. } = group.setup;
        let count = if keys == 0 { "new".into() } else { keys.to_string() };
        let key_bytes = group.setup.key_bytes();
        let mut store = format!("{count} keys of {key_bytes} bytes, values of {value_bytes}");
        if let Some(budget_bytes) = budget_bytes {
            store += &format!(", a budget of {} MiB", budget_bytes / MIB);
        }
        if let Some(limit_bytes) = group.limit_bytes {
            store += &format!(", in a cgroup of {} MiB", limit_bytes / MIB);
        }
        let Row { name, title, unit, target, .. } = *row;
        Self { name, title, unit, store, target, cells: BTreeMap::new(), best: None, met: None }
    }

    pub fn record(&mut self, column: &'static str, outcome: Outcome) {
        let cell = self.cells.entry(column).or_default();
        match outcome {
            Ok(sample) => cell.samples.push(sample),
            Err(miss) => _ = cell.miss.get_or_insert(miss),
        }
        let values = cell.samples.iter().map(|sample| sample.value);
        cell.median = cell.miss.is_none().then(|| median(values.collect()));

        let peers = self.cells.keys().filter(|&&column| column != SUBJECT && column != fio::NAME);
        let ratios = peers.filter_map(|&peer| Some((peer, self.ratio(peer)?)));
        self.best = ratios.min_by(|a, b| a.1.total_cmp(&b.1));
        self.met = self.verdict();
    }

    pub fn failed(&self) -> bool {
        self.cells.values().any(|cell| matches!(cell.miss, Some(Miss::Failed(_))))
    }

    fn median(&self, column: &str) -> Option<f64> {
        self.cells.get(column)?.median
    }

    /// How many times as good as `column` pinslot is.
    fn ratio(&self, column: &str) -> Option<f64> {
        let (ours, theirs) = (self.median(SUBJECT)?, self.median(column)?);
        Some(if self.unit.ends_with("/s") { ours / theirs } else { theirs / ours })
    }

    fn ceiling(&self) -> Option<f64> {
        self.cells.get(SUBJECT)?.samples.last()?.ceiling
    }

    fn verdict(&self) -> Option<bool> {
        Some(match self.target {
            Target::TimesBest(factor) => self.best?.1 >= factor,
            Target::Times(factor, column) => self.ratio(column)? >= factor,
            Target::AtMost(limit) => self.median(SUBJECT)? <= limit,
            Target::Ceiling => self.median(SUBJECT)? <= self.ceiling()?,
        })
    }

    fn cell_text(&self, column: &str) -> String {
        match self.cells.get(column) {
            Some(Cell { median: Some(median), .. }) => figure(*median),
            Some(Cell { miss: Some(Miss::Failed(_)), .. }) => "FAILED".into(),
            Some(_) => "n/a".into(),
            None => String::new(),
        }
    }

    fn target_text(&self) -> String {
        match self.target {
            Target::TimesBest(factor) => format!("{factor}x"),
            Target::Times(factor, column) => match self.ratio(column) {
                Some(ratio) => format!("{factor}x {column} (is {ratio:.2}x)"),
                None => format!("{factor}x {column}"),
            },
            Target::AtMost(limit) => format!("≤ {limit}"),
            Target::Ceiling => match self.ceiling() {
                Some(ceiling) => format!("≤ {} (budget + index + 10%)", figure(ceiling)),
                None => "≤ budget + index + 10%".into(),
            },
        }
    }

    /// Why a cell is empty, or else how its samples spread and what the last of them remarked.
    fn note(&self, column: &str) -> Option<String> {
        let cell = self.cells.get(column)?;
        if let Some(Miss::Unsupported(reason) | Miss::Failed(reason)) = &cell.miss {
            return Some(format!("{column} {}: {reason}", self.cell_text(column)));
        }
        let remark = &cell.samples.last()?.remark;
        let mut parts = Vec::from_iter((!remark.is_empty()).then(|| remark.clone()));
        if column == SUBJECT && cell.samples.len() > 1 {
            let values: Vec<_> = cell.samples.iter().map(|sample| figure(sample.value)).collect();
            parts.insert(0, values.join(" / "));
        }
        (!parts.is_empty()).then(|| format!("{column}: {}", parts.join(", ")))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut columns: Vec<_> = engines::ALL.iter().map(|(name, _)| *name).collect();
        columns.push(fio::NAME);
        columns.retain(|column| self.lines.iter().any(|line| line.cells.contains_key(column)));

        writeln!(out, "## {:?}\n", self.suite)?;
        for warning in &self.warnings {
            writeln!(out, "**{warning}**\n")?;
        }
        let engines = columns.join(" | ");
        writeln!(out, "| row | workload | unit | {engines} | to best peer | target | met |")?;
        writeln!(out, "|---|---|---|{}---|---|---|", "--:|".repeat(columns.len()))?;
        for line in &self.lines {
            let Line { name, title, unit, .. } = line;
            let cells: Vec<_> = columns.iter().map(|column| line.cell_text(column)).collect();
            let best = line.best.map(|(peer, ratio)| format!("{ratio:.2}x {peer}"));
            let met = line.met.map_or("", |met| if met { "yes" } else { "**no**" });
            let (cells, best, target) =
                (cells.join(" | "), best.unwrap_or_default(), line.target_text());
            writeln!(out, "| {name} | {title} | {unit} | {cells} | {best} | {target} | {met} |")?;
        }

        for lines in self.lines.chunk_by(|a, b| a.store == b.store) {
            let names: Vec<_> = lines.iter().map(|line| line.name).collect();
            writeln!(out, "\nThe store for {}: {}.", names.join(", "), lines[0].store)?;
            for line in lines {
                let notes: Vec<_> = columns.iter().filter_map(|column| line.note(column)).collect();
                if !notes.is_empty() {
                    writeln!(out, "- `{}`: {}", line.name, notes.join("; "))?;
                }
            }
        }
        writeln!(out, "\nVersions and settings:\n")?;
        self.settings.iter().try_for_each(|settings| writeln!(out, "- {settings}"))
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// Three significant digits, with k or M.
fn figure(value: f64) -> String {
    let (value, suffix) = match value {
        1e6.. => (value / 1e6, "M"),
        1e3.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}{suffix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(unit: &'static str, samples: &[(&'static str, f64)]) -> Line {
        let (store, target, cells) = (String::new(), Target::TimesBest(2.0), BTreeMap::new());
        let mut line =
            Line { name: "", title: "", unit, store, target, cells, best: None, met: None };
        for &(column, value) in samples {
            line.record(column, Ok(Sample { value, ..Sample::default() }));
        }
        line
    }

    #[test]
    fn the_median_meets_the_best_peer_in_the_direction_of_the_unit() {
        let samples = [(SUBJECT, 8.0), (SUBJECT, 900.0), (SUBJECT, 1.0), ("a", 2.0), ("b", 4.0)];
        let (rate, time) = (line("gets/s", &samples), line("ms", &samples));
        assert_eq!((rate.best, rate.met), (Some(("b", 2.0)), Some(true)));
        assert_eq!((time.best, time.met), (Some(("a", 0.25)), Some(false)));
    }

    #[test]
    fn one_failed_turn_voids_the_figure() {
        let mut line = line("gets/s", &[(SUBJECT, 8.0), ("a", 2.0)]);
        line.record(SUBJECT, Err(Miss::Failed("key 7 is missing".into())));
        assert!(line.failed());
        assert_eq!((line.cell_text(SUBJECT), line.met), ("FAILED".into(), None));
    }
}
