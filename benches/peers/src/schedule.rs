//! The order of turns. Repeats are interleaved, and each begins with a different engine, so that
//! drift in the machine falls on all of them alike.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

use crate::cgroup::Cgroup;
use crate::contender::Contender;
use crate::report::{Line, Table};
use crate::store::MIB;
use crate::suites::{self, Action, Group, Life, Row, Suite};
use crate::worker::{Job, Miss, Outcome};
use crate::{Options, engines, fio};

/// Set by Ctrl-C. The run stops before its next turn, and removes its stores and cgroups.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// A store that is ready for its turn, or the reason why there is none.
type Entrant = Result<Contender, Miss>;

pub fn run(suite: Suite, options: &Options, scratch: &Path) -> Result<Table> {
    let (lines, settings, warnings) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    let table = Table { suite, lines, settings, warnings };
    let mut schedule = Schedule { options, scratch, table };
    for group in suites::groups(suite, options) {
        schedule.run_group(group)?;
    }
    show_status("");
    Ok(schedule.table)
}

struct Schedule<'a> {
    options: &'a Options,
    scratch: &'a Path,
    table: Table,
}

impl Schedule<'_> {
    fn run_group(&mut self, mut group: Group) -> Result<()> {
        let options = self.options;
        let mut engines = options.engine_names();
        engines.retain(|&engine| group.life != Life::Alone || engine == engines::SUBJECT);
        let Some(last) = group.rows.iter().rposition(|row| options.wants(row)) else {
            return Ok(());
        };
        if engines.is_empty() {
            return Ok(());
        }
        group.rows.truncate(last + 1);
        if let Some(Err(error)) = group.limit_bytes.map(Cgroup::create) {
            let warning = format!(
                "NO MEMORY LIMIT: {error:#}. The page cache holds all the data of engines that use \
                 it, so their reads are not cold and the rows do not compare like with like."
            );
            eprintln!("warning: {warning}");
            self.table.warnings.insert(warning);
            group.limit_bytes = None;
        }

        let mut lines: Vec<_> = group.rows.iter().map(|row| Line::new(row, &group)).collect();
        match group.life {
            Life::Shared => self.run_shared(&group, &engines, &mut lines)?,
            Life::Fresh | Life::Alone => self.run_fresh(&group, &engines, &mut lines)?,
        }
        let lines = group.rows.iter().zip(lines).filter(|(row, _)| options.wants(row));
        self.table.lines.extend(lines.map(|(_, line)| line));
        Ok(())
    }

    fn run_shared(
        &mut self,
        group: &Group,
        engines: &[&'static str],
        lines: &mut [Line],
    ) -> Result<()> {
        let mut entrants = Vec::new();
        for engine in engines {
            progress("loading", engine)?;
            let entrant = self.start(engine, group);
            entrants.push(entrant.and_then(|mut store| store.run(Job::Load).map(|_| store)));
        }
        for (row, line) in group.rows.iter().zip(lines).filter(|(row, _)| self.options.wants(row)) {
            for repeat in 0..if row.repeats() { self.options.repeats } else { 1 } {
                for index in rotation(engines.len(), repeat) {
                    progress(row.name, engines[index])?;
                    line.record(engines[index], take_turn(&mut entrants[index], row));
                }
                self.probe(row, line)?;
            }
        }
        Ok(())
    }

    fn run_fresh(
        &mut self,
        group: &Group,
        engines: &[&'static str],
        lines: &mut [Line],
    ) -> Result<()> {
        for repeat in 0..self.options.repeats {
            for index in rotation(engines.len(), repeat) {
                let mut entrant = self.start(engines[index], group);
                for (row, line) in group.rows.iter().zip(&mut *lines) {
                    progress(row.name, engines[index])?;
                    line.record(engines[index], take_turn(&mut entrant, row));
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

    fn start(&mut self, engine: &str, group: &Group) -> Entrant {
        let contender = Contender::start(engine, group.setup, self.scratch, group.limit_bytes)?;
        self.table.settings.insert(contender.description.clone());
        Ok(contender)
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
        Action::Reopen { kill_after } => contender.reopen(kill_after),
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
