//! The order of turns. Repeats are interleaved, and each begins with a different engine, so that
//! drift in the machine falls on all of them alike.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, bail, ensure};

use crate::cgroup::Cgroup;
use crate::contender::Contender;
use crate::fio;
use crate::options::Options;
use crate::plan::{Action, Column, Group, Life, Row, Suite};
use crate::report::{Line, Table};
use crate::setup::{Kind, MIB, Setup};
use crate::suites;
use crate::worker::{Miss, Outcome};

/// Set by Ctrl-C. The run stops before its next turn, and removes its stores and cgroups.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// A store that is ready for its turn, or the reason why there is none.
type Entrant = Result<Contender, Miss>;

pub fn run(suite: Suite, options: &Options, scratch: &Path) -> Result<Table> {
    let table = Table { suite, lines: Vec::new(), warning: None };
    let mut schedule = Schedule { options, scratch, table };
    for group in suites::groups(suite, options) {
        schedule.run_group(group)?;
    }
    show_status("");
    schedule.table.judge();
    Ok(schedule.table)
}

/// Each engine's version and settings, as it tells them once it has opened a store.
pub fn descriptions(options: &Options, scratch: &Path) -> Result<Vec<String>> {
    let describe =
        |engine| match Contender::start(engine, Setup::resident(Kind::Map, 0), scratch, None) {
            Ok(contender) => Ok(contender.description),
            Err(Miss::Failed(reason) | Miss::Unsupported(reason)) => bail!("{engine}: {reason}"),
        };
    options.engine_names().into_iter().map(describe).collect()
}

struct Schedule<'a> {
    options: &'a Options,
    scratch: &'a Path,
    table: Table,
}

impl Schedule<'_> {
    fn run_group(&mut self, mut group: Group) -> Result<()> {
        let options = self.options;
        group.columns.retain(|column| options.engine_names().contains(&column.engine));
        let Some(last) = group.rows.iter().rposition(|row| options.wants(row)) else {
            return Ok(());
        };
        if group.columns.is_empty() {
            return Ok(());
        }
        group.rows.truncate(last + 1);
        if let Some(Err(error)) = group.limit_bytes.map(Cgroup::create) {
            eprintln!("warning: no memory limit: {error:#}");
            self.table.warning = Some(
                "No cgroup could be made. The page cache holds all the data of engines that use \
                 it, so their reads are not cold and the rows do not compare like with like.",
            );
            group.limit_bytes = None;
        }

        let mut lines: Vec<_> = group.rows.iter().map(|row| Line::new(row, &group)).collect();
        match group.life {
            Life::Shared => self.run_shared(&group, &mut lines)?,
            Life::Fresh => self.run_fresh(&group, &mut lines)?,
        }
        for (row, line) in group.rows.iter().zip(lines).filter(|(row, _)| options.wants(row)) {
            let tail = row.tail.map(|(name, target)| line.tail(name, target));
            self.table.lines.push(line);
            self.table.lines.extend(tail);
        }
        Ok(())
    }

    fn run_shared(&self, group: &Group, lines: &mut [Line]) -> Result<()> {
        let columns = &group.columns;
        let mut entrants = Vec::from_iter(columns.iter().map(|column| self.start(column, group)));
        if !group.rows[0].loads() {
            for (column, entrant) in columns.iter().zip(&mut entrants) {
                progress("loading", &column.label)?;
                let loaded = take_turn(entrant, &Row::preload(&column.setup));
                if let Err(miss) = loaded {
                    *entrant = Err(miss);
                }
            }
        }
        let rows = group.rows.iter().zip(lines);
        for (row, line) in rows.filter(|(row, _)| row.loads() || self.options.wants(row)) {
            for repeat in 0..if row.repeats() { self.options.repeats } else { 1 } {
                for index in rotation(columns.len(), repeat) {
                    progress(row.name, &columns[index].label)?;
                    line.record(&columns[index].label, take_turn(&mut entrants[index], row));
                }
                self.probe(row, line)?;
            }
        }
        Ok(())
    }

    fn run_fresh(&self, group: &Group, lines: &mut [Line]) -> Result<()> {
        for repeat in 0..self.options.repeats {
            let columns = rotation(group.columns.len(), repeat).map(|index| &group.columns[index]);
            for column in columns.filter(|column| repeat == 0 || !column.once) {
                let mut entrant = self.start(column, group);
                for (row, line) in group.rows.iter().zip(&mut *lines) {
                    progress(row.name, &column.label)?;
                    line.record(&column.label, take_turn(&mut entrant, row));
                }
                drop(entrant);
                // Freeing the store's blocks is work too, and must not fall to the next engine.
                rustix::fs::syncfs(std::fs::File::open(self.scratch)?)?;
            }
            for (row, line) in group.rows.iter().zip(&mut *lines) {
                self.probe(row, line)?;
            }
        }
        Ok(())
    }

    fn start(&self, column: &Column, group: &Group) -> Entrant {
        Contender::start(column.engine, column.setup, self.scratch, group.limit_bytes)
    }

    fn probe(&self, row: &Row, line: &mut Line) -> Result<()> {
        if let Some(probe) = row.probe {
            progress(row.name, fio::NAME)?;
            let file_bytes = 10 * self.options.budget_mib * MIB;
            let outcome = probe.run(self.scratch, file_bytes, self.options.seconds);
            line.record(fio::NAME, outcome.map_err(Miss::from));
        }
        Ok(())
    }
}

fn take_turn(entrant: &mut Entrant, row: &Row) -> Outcome {
    let contender = entrant.as_mut().map_err(|miss| miss.clone())?;
    let outcome = match row.action {
        Action::Job(job) => contender.run(job),
        Action::ClosedSize => contender.closed_size(),
        Action::Reopen { kill_after, cold } => contender.reopen(kill_after, cold),
    };
    if let Err(Miss::Failed(reason)) = &outcome {
        *entrant = Err(Miss::Failed(format!("{reason} (in `{}`)", row.name)));
    }
    outcome
}

fn rotation(count: usize, repeat: u32) -> impl Iterator<Item = usize> {
    (0..count).map(move |index| (index + repeat as usize) % count)
}

fn progress(step: &str, engine: &str) -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    show_status(&format!("{step}: {engine}"));
    Ok(())
}

fn show_status(status: &str) {
    if io::stderr().is_terminal() {
        eprint!("{status:40}\r");
    }
}
