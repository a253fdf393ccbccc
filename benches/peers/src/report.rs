//! The samples of each row, and the medians, ratios and verdicts that follow from them.

use serde::Serialize;

use crate::engines::SUBJECT;
use crate::fio;
use crate::plan::{Group, Row, Suite, Target};
use crate::worker::{Miss, Outcome, Sample};

/// The results of one suite.
#[derive(Serialize)]
pub struct Table {
    pub suite: Suite,
    pub lines: Vec<Line>,
    pub warning: Option<&'static str>,
}

#[derive(Default, Serialize)]
pub struct Line {
    pub name: &'static str,
    pub title: &'static str,
    pub unit: &'static str,
    pub store: String,
    pub target: Target,
    /// Whether the columns are all pinslot, under different conditions.
    pub varies: bool,
    /// In the order of the group's columns, which is that of the first repeat.
    pub cells: Vec<Cell>,
    /// The best peer, and how many times as good pinslot is.
    pub best: Option<(String, f64)>,
    pub met: Option<bool>,
}

#[derive(Default, Serialize)]
pub struct Cell {
    pub column: String,
    /// In the order they were taken.
    pub samples: Vec<Sample>,
    /// None after a miss: the turns that went well do not make up for one that did not.
    pub median: Option<f64>,
    pub miss: Option<Miss>,
}

impl Line {
    pub fn new(row: &Row, group: &Group) -> Self {
        let Row { name, title, unit, target, .. } = *row;
        let varies =
            group.columns.iter().all(|column| column.engine == SUBJECT && column.label != SUBJECT);
        Self { name, title, unit, store: group.caption(), target, varies, ..Self::default() }
    }

    pub fn record(&mut self, column: &str, outcome: Outcome) {
        let index = self.cells.iter().position(|cell| cell.column == column).unwrap_or_else(|| {
            self.cells.push(Cell { column: column.into(), ..Cell::default() });
            self.cells.len() - 1
        });
        let cell = &mut self.cells[index];
        match outcome {
            Ok(sample) => cell.samples.push(sample),
            Err(miss) => _ = cell.miss.get_or_insert(miss),
        }
        let values = cell.samples.iter().map(|sample| sample.value);
        cell.median = cell.miss.is_none().then(|| median(values.collect()));

        let columns = self.cells.iter().map(|cell| &cell.column);
        let peers = columns.filter(|&column| column != SUBJECT && column != fio::NAME);
        let ratios = peers.filter_map(|peer| Some((peer.clone(), self.ratio(peer)?)));
        self.best = ratios.min_by(|a, b| a.1.total_cmp(&b.1));
        self.met = self.verdict();
    }

    pub fn failed(&self) -> bool {
        self.cells.iter().any(|cell| matches!(cell.miss, Some(Miss::Failed(_))))
    }

    pub fn is_rate(&self) -> bool {
        self.unit.ends_with("/s")
    }

    pub fn cell(&self, column: &str) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.column == column)
    }

    pub fn median(&self, column: &str) -> Option<f64> {
        self.cell(column)?.median
    }

    /// How many times as good as `column` pinslot is.
    pub fn ratio(&self, column: &str) -> Option<f64> {
        let (ours, theirs) = (self.median(SUBJECT)?, self.median(column)?);
        Some(if self.is_rate() { ours / theirs } else { theirs / ours })
    }

    pub fn ceiling(&self) -> Option<f64> {
        self.cell(SUBJECT)?.samples.last()?.ceiling
    }

    fn verdict(&self) -> Option<bool> {
        Some(match self.target {
            Target::None => return None,
            Target::TimesBest(factor) => self.best.as_ref()?.1 >= factor,
            Target::Times(factor, column) => self.ratio(column)? >= factor,
            Target::AtMost(limit) => self.median(SUBJECT)? <= limit,
            Target::Ceiling => self.median(SUBJECT)? <= self.ceiling()?,
        })
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A line with a goal of twice the best peer.
    pub fn line(unit: &'static str, samples: &[(&'static str, f64)]) -> Line {
        let mut line =
            Line { title: "work", unit, target: Target::TimesBest(2.0), ..Line::default() };
        for &(column, value) in samples {
            line.record(column, Ok(Sample { value, ..Sample::default() }));
        }
        line
    }

    #[test]
    fn the_median_meets_the_best_peer_in_the_direction_of_the_unit() {
        let samples = [(SUBJECT, 8.0), (SUBJECT, 900.0), (SUBJECT, 1.0), ("a", 2.0), ("b", 4.0)];
        let (rate, time) = (line("gets/s", &samples), line("ms", &samples));
        assert_eq!((rate.best, rate.met), (Some(("b".into(), 2.0)), Some(true)));
        assert_eq!((time.best, time.met), (Some(("a".into(), 0.25)), Some(false)));
    }

    #[test]
    fn one_failed_turn_voids_the_figure() {
        let mut line = line("gets/s", &[(SUBJECT, 8.0), ("a", 2.0)]);
        line.record(SUBJECT, Err(Miss::Failed("key 7 is missing".into())));
        assert!(line.failed());
        assert_eq!((line.median(SUBJECT), line.met), (None, None));
    }
}
