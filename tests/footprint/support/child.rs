//! Runs the cases of the current test in processes of their own, each with its own resident set.

use std::fmt::Debug;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::process::{Signal, set_parent_process_death_signal};
use tempfile::TempDir;

use super::{scratch, skip};

const CASE_VARIABLE: &str = "PINSLOT_FOOTPRINT_CASE";
const SCRATCH_VARIABLE: &str = "PINSLOT_FOOTPRINT_SCRATCH";
const LOG: &str = "child.log";
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(600);

/// Runs `test` in a child, with a scratch directory.
#[track_caller]
pub fn in_child(test: impl FnOnce(&Path)) {
    in_children(&["in a child"], |_, scratch| test(scratch));
}

/// Runs `test` for all the cases at once, so that their waits overlap. The parent gets back the
/// scratch directory of each, and a child gets none.
#[track_caller]
pub fn in_children<C: Debug>(cases: &[C], test: impl FnOnce(&C, &Path)) -> Vec<TempDir> {
    in_children_with(cases, |_| Ok(()), test)
}

/// Like `in_children`, but first the parent runs `prepare` for each directory, and keeps what that
/// returns until the children have ended. An error from it is the reason to skip the test.
#[track_caller]
pub fn in_children_with<C: Debug, T>(
    cases: &[C],
    prepare: impl Fn(&Path) -> Result<T, String>,
    test: impl FnOnce(&C, &Path),
) -> Vec<TempDir> {
    if let (Ok(case), Some(scratch)) = (env::var(CASE_VARIABLE), env::var_os(SCRATCH_VARIABLE)) {
        set_parent_process_death_signal(Some(Signal::KILL)).unwrap();
        test(&cases[case.parse::<usize>().unwrap()], scratch.as_ref());
        return Vec::new();
    }
    let scratches: Vec<_> = cases.iter().map(|_| scratch()).collect();
    let prepared: Result<Vec<T>, _> = scratches.iter().map(|it| prepare(it.path())).collect();
    let Ok(_kept) = prepared.map_err(skip) else { return Vec::new() };

    let children: Vec<_> = scratches.iter().zip(0..).map(|(it, at)| start(at, it.path())).collect();
    let outcomes = cases.iter().zip(children).zip(&scratches);
    let failed: Vec<_> = outcomes
        .filter_map(|((case, child), it)| (!passes(case, child, it.path())).then_some(case))
        .collect();
    assert!(failed.is_empty(), "these failed: {failed:?}");
    scratches
}

fn start(case: usize, scratch: &Path) -> Child {
    let log = File::create(scratch.join(LOG)).unwrap();
    Command::new(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture", "--quiet"])
        .env(CASE_VARIABLE, case.to_string())
        .env(SCRATCH_VARIABLE, scratch)
        .stdout(log.try_clone().unwrap())
        .stderr(log)
        .spawn()
        .unwrap()
}

/// Waits for a child, and repeats what its test said.
fn passes(case: &impl Debug, mut child: Child, scratch: &Path) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while child.try_wait().unwrap().is_none() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(20));
    }
    child.kill().unwrap();
    let (status, log) = (child.wait().unwrap(), fs::read_to_string(scratch.join(LOG)).unwrap());

    // The rest is the harness's.
    let said = log.lines().skip_while(|line| !line.starts_with("running ")).skip(1);
    let said = said.filter(|line| !line.starts_with("test ") && !line.ends_with("--- FAILED"));
    let said: Vec<_> = said.take_while(|line| *line != "." && *line != "failures:").collect();
    println!("\n{}, {case:?} ({status})\n{}", thread::current().name().unwrap(), said.join("\n"));
    said.iter()
        .filter_map(|line| line.strip_prefix("SKIPPED ")?.split_once(": "))
        .for_each(|(_, reason)| skip(reason));
    status.success() && log.contains("1 passed")
}
