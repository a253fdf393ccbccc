//! The `pinslot` command: the operator's tool and the fsync benchmark.
//!
//! Each subcommand has a module with its `Arguments` and a `run`. All of them reach a store through
//! the library's public API alone.

#![expect(dead_code, reason = "the commands that use the rest are not here yet")]

mod bench;
mod failure;
mod host;
mod interrupt;
mod output;
mod progress;
mod units;

use std::process::ExitCode;

use clap::Parser;

use crate::failure::Result;
use crate::output::Output;

#[derive(Parser)]
#[command(name = "pinslot", version, about, max_term_width = 100)]
enum Command {
    Bench(bench::Arguments),
}

impl Command {
    fn run(self, out: &mut Output) -> Result {
        match self {
            Self::Bench(arguments) => arguments.run(out),
        }
    }
}

fn main() -> ExitCode {
    let command = Command::parse();
    let mut out = Output::new();
    let outcome = interrupt::install().and_then(|()| command.run(&mut out));
    // What a command printed before it failed still has to go out.
    match outcome.and(out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
