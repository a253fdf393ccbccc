//! The `pinslot` command: the operator's tool and the fsync benchmark.
//!
//! Each subcommand is a struct of its arguments, with its help and a `run`. None uses another,
//! and all reach a store through the library's public API alone.

mod bench;
mod check;
mod copy;
mod damage;
mod deadline;
mod doctor;
mod entry;
mod export;
mod failure;
mod files;
mod host;
mod import;
mod interrupt;
mod jsonl;
mod listing;
mod notation;
mod output;
mod progress;
#[cfg(feature = "replication")]
mod replicate;
mod scan;
mod shrink;
mod stat;
mod store;
mod table;
mod units;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::failure::{EXIT_HELP, Exit, Failure, Result};
use crate::output::Output;

const EXAMPLES: &str = "\
Examples:
  pinslot bench                     What do durable writes cost on this drive?
  pinslot doctor /var/lib/app       What does this host hold back?
  pinslot check /var/lib/app/store  Is the store intact?
  pinslot help import               Every command has examples of its own.";

#[derive(Parser)]
#[command(name = "pinslot", version, about, max_term_width = 100)]
#[command(after_help = format!("{EXAMPLES}\n\n{EXIT_HELP}"))]
enum Command {
    Bench(bench::Bench),
    Doctor(doctor::Doctor),
    Stat(stat::Stat),
    Get(entry::Get),
    Put(entry::Put),
    Delete(entry::Delete),
    Scan(scan::Scan),
    Check(check::Check),
    Salvage(copy::Salvage),
    Backup(copy::Backup),
    Shrink(shrink::Shrink),
    Export(export::Export),
    Import(import::Import),
    #[cfg(feature = "replication")]
    Serve(replicate::Serve),
    #[cfg(feature = "replication")]
    Follow(replicate::Follow),
    #[cfg(feature = "replication")]
    Promote(replicate::Promote),
    /// Print a completion script for a shell
    #[command(after_help = "Examples:\n  source <(pinslot completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn run(self, out: &mut Output) -> Result {
        match self {
            Self::Bench(command) => command.run(out),
            Self::Doctor(command) => command.run(out),
            Self::Stat(command) => command.run(out),
            Self::Get(command) => command.run(out),
            Self::Put(command) => command.run(),
            Self::Delete(command) => command.run(),
            Self::Scan(command) => command.run(out),
            Self::Check(command) => command.run(out),
            Self::Salvage(command) => command.run(out),
            Self::Backup(command) => command.run(out),
            Self::Shrink(command) => command.run(out),
            Self::Export(command) => command.run(out),
            Self::Import(command) => command.run(out),
            #[cfg(feature = "replication")]
            Self::Serve(command) => command.run(out),
            #[cfg(feature = "replication")]
            Self::Follow(command) => command.run(out),
            #[cfg(feature = "replication")]
            Self::Promote(command) => command.run(),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "pinslot", &mut script);
                out.bytes(&script)
            }
        }
    }
}

fn main() -> ExitCode {
    let mut out = Output::new();
    let outcome = Command::parse().run(&mut out);
    // What a command printed before it failed still has to go out.
    match outcome.and(out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => report(failure),
    }
}

fn report(Failure { exit, message }: Failure) -> ExitCode {
    // A reader that has seen enough, such as `head`, wants no complaint.
    if exit != Exit::ClosedPipe {
        output::note(message);
    }
    if exit == Exit::Interrupted {
        interrupt::die_of_signal();
    }
    ExitCode::from(exit as u8)
}
