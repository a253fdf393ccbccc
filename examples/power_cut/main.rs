//! A writer and a checker for power-cut tests, to try a drive, a file system or the engine itself.
//!
//! ```text
//! power_cut write DIR >> receipts     # cut the power, or kill it, at any moment
//! power_cut check DIR < receipts      # exits non-zero if a promise was broken
//! ```
//!
//! Repeat both as often as you like on one store. Keep the receipts of all rounds, on a disk that
//! does not lose power.

mod removals;
#[cfg(test)]
mod tests;
mod workload;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::OnceLock;
use std::thread;

use clap::{Parser, ValueEnum};
use pinslot::{Durability, Engine, Error, IoBackend};

use self::workload::{Outcome, Receipt};

/// A writer and a checker for power-cut tests.
#[derive(Parser)]
enum Command {
    /// Writes until it is killed, and prints a receipt for what is acknowledged.
    Write {
        /// The store, which is created or resumed.
        directory: PathBuf,
        /// When a write counts as done.
        #[arg(long, value_enum, default_value = "sync")]
        durability: Mode,
        /// Use pread and pwrite rather than io_uring.
        #[arg(long)]
        blocking: bool,
        /// Go through the page cache.
        #[arg(long)]
        buffered: bool,
    },
    /// Checks the store against the receipts on standard input.
    Check {
        /// The store.
        directory: PathBuf,
        /// Open it for writing. By default recovery is left to the next writer, where it can be
        /// cut in its turn.
        #[arg(long)]
        recover: bool,
    },
}

#[derive(Clone, Copy, ValueEnum)]
enum Mode {
    /// Each write is durable when it returns.
    Sync,
    /// Writes are durable when a flush returns.
    Batched,
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Write { directory, durability, blocking, buffered } => {
            write(&directory, durability, blocking, buffered)
        }
        Command::Check { directory, recover } => check(&directory, recover),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => {
            eprintln!("power_cut: {problem}");
            ExitCode::FAILURE
        }
    }
}

fn write(directory: &Path, mode: Mode, blocking: bool, buffered: bool) -> Outcome {
    let durability = match mode {
        Mode::Sync => Durability::Sync,
        Mode::Batched => Durability::batched(),
    };
    let backend = if blocking { IoBackend::Blocking } else { IoBackend::Auto };
    let config = workload::config().durability(durability).io_backend(backend).direct_io(!buffered);
    let clock = removals::clock();
    let (engine, failure) = (Engine::open(directory, config.clock(&clock))?, OnceLock::new());
    // Once a thread has failed, this stops the others.
    let print = |receipt: &dyn Display| match failure.get() {
        // One system call, so that a kill cannot leave half a line.
        None => io::stdout().write_all(format!("{receipt}\n").as_bytes()),
        Some(_) => Err(io::ErrorKind::Interrupted.into()),
    };
    let note = |outcome: Outcome| drop(outcome.map_err(|problem| failure.set(problem)));
    thread::scope(|scope| {
        for thread in removals::Thread::ALL {
            let (engine, clock) = (&engine, &clock);
            scope.spawn(move || note(thread.write(engine, clock, u64::MAX, &|it| print(&it))));
        }
        note(workload::write(&engine, durability, u64::MAX, &|receipt| print(&receipt)));
    });
    failure.into_inner().map_or(Ok(()), Err)
}

fn check(directory: &Path, recover: bool) -> Outcome {
    let (mut receipts, mut removals) = (Vec::<Receipt>::new(), Vec::new());
    for line in io::stdin().lines() {
        match line? {
            line if line.starts_with(char::is_alphabetic) => removals.push(line.parse()?),
            line => receipts.push(line.parse()?),
        }
    }
    let config = workload::config().clock(&removals::clock());
    match Engine::open(directory, config.create(false).read_only(!recover)) {
        // The cut came while the store was being created.
        Err(Error::NotAStore { .. }) if receipts.is_empty() && removals.is_empty() => Ok(()),
        opened => {
            let engine = opened?;
            workload::check(&engine, &receipts)?;
            removals::check(&engine, &removals)?;
            Ok(engine.close()?)
        }
    }
}
