//! The samples of each row, and the medians, ratios and verdicts that follow from them.

use serde::Serialize;

use crate::engines::SUBJECT;
use crate::fio;
use crate::plan::{Group, Reference, Row, Suite, Target};
use crate::worker::{Miss, Outcome, Sample};

/// The results of one suite.
#[derive(Serialize)]
pub struct Table {
    pub suite: Suite,
    pub lines: Vec<Line>,
    pub warning: Option<&'static str>,
}

impl Table {
    /// Gives each goal its verdict. A goal may refer to any line, so this comes after the last turn.
    pub fn judge(&mut self) {
        for index in 0..self.lines.len() {
            let line = &self.lines[index];
            let goals = line.goals.iter().map(|goal| line.judge(goal.target, &self.lines));
            self.lines[index].goals = goals.collect();
        }
    }
}

/// A target and how pinslot did against it.
#[derive(Serialize)]
pub struct Goal {
    pub target: Target,
    /// The ratio or the figure that the target is about. None if a cell that it needs is missing.
    pub reached: Option<f64>,
    pub met: Option<bool>,
}

impl From<Target> for Goal {
    fn from(target: Target) -> Self {
        Self { target, reached: None, met: None }
    }
}

#[derive(Default, Serialize)]
pub struct Line {
    pub name: &'static str,
    pub title: &'static str,
    pub unit: &'static str,
    pub store: String,
    pub goals: Vec<Goal>,
    /// Whether the columns are all pinslot, under different conditions.
    pub varies: bool,
    /// In the order of the group's columns, which is that of the first repeat.
    pub cells: Vec<Cell>,
    /// The best peer, and how many times as good pinslot is.
    pub best: Option<(String, f64)>,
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
        let Row { name, title, unit, .. } = *row;
        let goals = row.targets.iter().copied().map(Goal::from).collect();
        let varies =
            group.columns.iter().all(|column| column.engine == SUBJECT && column.label != SUBJECT);
        Self { name, title, unit, store: group.caption(), goals, varies, ..Self::default() }
    }

    /// The line of the tail latencies that came with this line's samples.
    pub fn tail(&self, name: &'static str, target: Option<Target>) -> Self {
        let (store, goals) = (self.store.clone(), Vec::from_iter(target.map(Goal::from)));
        let mut tail =
            Self { name, title: "… p99.9", unit: "ms", store, goals, ..Self::default() };
        for cell in &self.cells {
            let values = cell.samples.iter().filter_map(|sample| sample.tail_ms);
            let samples = values.map(|value| Ok(Sample { value, ..Sample::default() }));
            for outcome in samples.chain(cell.miss.clone().map(Err)) {
                tail.record(&cell.column, outcome);
            }
        }
        tail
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
        self.best = self.best_of(|_| true);
    }

    /// The best of the peers that `counts` accepts, and how many times as good pinslot is.
    fn best_of(&self, counts: impl Fn(&str) -> bool) -> Option<(String, f64)> {
        let columns = self.cells.iter().map(|cell| &cell.column);
        let peers = columns.filter(|&peer| peer != SUBJECT && peer != fio::NAME && counts(peer));
        let ratios = peers.filter_map(|peer| Some((peer.clone(), self.ratio(peer)?)));
        ratios.min_by(|a, b| a.1.total_cmp(&b.1))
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

    fn reached(&self, target: Target, lines: &[Line]) -> Option<f64> {
        match target {
            Target::TimesBest(_) => Some(self.best.as_ref()?.1),
            Target::TimesBestExcept(_, column) => Some(self.best_of(|peer| peer != column)?.1),
            Target::Times(_, column) => self.ratio(column),
            Target::Relative(_, Reference { row, column, .. }) => {
                let other = lines.iter().find(|line| line.name == row)?;
                Some(self.median(SUBJECT)? / other.median(column)?)
            }
            Target::AtMost(_) | Target::Ceiling => self.median(SUBJECT),
        }
    }

    fn judge(&self, target: Target, lines: &[Line]) -> Goal {
        let reached = self.reached(target, lines);
        let met = reached.and_then(|reached| match target {
            Target::TimesBest(factor)
            | Target::TimesBestExcept(factor, _)
            | Target::Times(factor, _) => Some(reached >= factor),
            Target::Relative(factor, _) if self.is_rate() => Some(reached >= factor),
            Target::Relative(limit, _) | Target::AtMost(limit) => Some(reached <= limit),
            Target::Ceiling => Some(reached <= self.ceiling()?),
        });
        Goal { target, reached, met }
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
pub mod tests {
    use super::*;

    const TWICE: Target = Target::TimesBest(2.0);

    /// A line with a goal of twice the best peer.
    pub fn line(unit: &'static str, samples: &[(&'static str, f64)]) -> Line {
        let goals = vec![TWICE.into()];
        let mut line = Line { name: "work", title: "work", unit, goals, ..Line::default() };
        for &(column, value) in samples {
            line.record(column, Ok(Sample { value, ..Sample::default() }));
        }
        line
    }

    #[test]
    fn the_median_meets_the_best_peer_in_the_direction_of_the_unit() {
        let samples = [(SUBJECT, 8.0), (SUBJECT, 900.0), (SUBJECT, 1.0), ("a", 2.0), ("b", 4.0)];
        let (rate, time) = (line("gets/s", &samples), line("ms", &samples));
        assert_eq!(
            (rate.best.clone(), rate.judge(TWICE, &[]).met),
            (Some(("b".into(), 2.0)), Some(true))
        );
        assert_eq!(
            (time.best.clone(), time.judge(TWICE, &[]).met),
            (Some(("a".into(), 0.25)), Some(false))
        );
    }

    #[test]
    fn one_failed_turn_voids_the_figure() {
        let mut line = line("gets/s", &[(SUBJECT, 8.0), ("a", 2.0)]);
        line.record(SUBJECT, Err(Miss::Failed("key 7 is missing".into())));
        assert!(line.failed());
        assert_eq!((line.median(SUBJECT), line.judge(TWICE, &[]).met), (None, None));
    }

    #[test]
    fn a_target_can_leave_out_a_column() {
        let line = line("ops/s", &[(SUBJECT, 8.0), ("a", 2.0), ("b", 4.0)]);
        let goal = line.judge(Target::TimesBestExcept(3.0, "b"), &[]);
        assert_eq!((goal.reached, goal.met), (Some(4.0), Some(true)));
    }

    #[test]
    fn a_target_in_another_row_is_a_floor_for_rates_and_a_limit_for_times() {
        let target = Target::Relative(2.0, Reference { row: "work", column: "a", title: "" });
        for (unit, met) in [("ops/s", true), ("ms", false)] {
            let ours = line(unit, &[(SUBJECT, 9.0)]);
            let goal = ours.judge(target, &[line(unit, &[("a", 3.0)])]);
            assert_eq!((goal.reached, goal.met), (Some(3.0), Some(met)));
            assert_eq!(ours.judge(target, &[]).met, None);
        }
    }

    #[test]
    fn the_tail_line_has_the_latencies_and_the_misses_of_the_same_turns() {
        let mut rates = Line::default();
        for tail_ms in [3.0, 1.0, 2.0].map(Some) {
            rates.record(SUBJECT, Ok(Sample { value: 100.0, tail_ms, ..Sample::default() }));
        }
        rates.record("a", Err(Miss::Failed("account 7 is wrong".into())));
        let tail = rates.tail("tail", None);
        assert_eq!((tail.median(SUBJECT), tail.failed()), (Some(2.0), true));
    }
}
