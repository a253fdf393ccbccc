//! A writer and a checker for power-cut tests, to try a drive, a file system or the engine itself.
//!
//! ```text
//! power_cut write DIR >> receipts     # cut the power, or kill it, at any moment
//! power_cut check DIR < receipts      # exits non-zero if a promise was broken
//! ```
//!
//! Repeat both as often as you like on one store. Keep the receipts of all rounds, on a disk that
//! does not lose power.

#[cfg(test)]
mod tests;
mod workload;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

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
    let engine = Engine::open(directory, config)?;
    workload::write(&engine, durability, u64::MAX, &|receipt| {
        // One system call, so that a kill cannot leave half a line.
        io::stdout().write_all(format!("{receipt}\n").as_bytes())
    })
}

fn check(directory: &Path, recover: bool) -> Outcome {
    let receipts: Vec<Receipt> =
        io::stdin().lines().map(|line| line?.parse()).collect::<Outcome<_>>()?;
    match Engine::open(directory, workload::config().create(false).read_only(!recover)) {
        // The cut came while the store was being created.
        Err(Error::NotAStore { .. }) if receipts.is_empty() => Ok(()),
        opened => {
            let engine = opened?;
            workload::check(&engine, &receipts)?;
            Ok(engine.close()?)
        }
    }
}
