//! A load generator for transactions: transfers between accounts, each with an overdraft check.
//!
//!     cargo run --release --example transfers -- --threads 64
//!     cargo run --release --example transfers -- --distribution zipfian --exponent 1.2
//!     cargo run --release --example transfers -- --hot-accounts 1 --threads 2 --in-flight 256
//!     cargo run --release --example transfers -- --threads 1 --per-call 1000
//!
//! The loop is closed: a call starts when an earlier one ends, so a stall hides the calls that it
//! kept from starting. At the end the store is reopened and audited.

mod arguments;
mod client;
mod ledger;
mod traffic;

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use clap::Parser;
use pinslot::{Config, Durability, Engine};

use crate::arguments::Arguments;
use crate::client::{Clients, Tally};
use crate::ledger::{Books, Ledger};
use crate::traffic::Traffic;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let arguments = Arguments::parse().checked().unwrap_or_else(|error| error.exit());
    match run(&arguments, &mut io::stdout()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("transfers: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments, out: &mut impl Write) -> Outcome {
    let stop = &Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::clone(stop))?;
    let scratch = tempfile::Builder::new().prefix("pinslot-transfers-").tempdir_in(&arguments.dir);
    let scratch = scratch.map_err(|cause| format!("cannot make a folder in --dir: {cause}"))?;
    let durability = if arguments.batched { Durability::batched() } else { Durability::Sync };
    let engine = Engine::open(&scratch, Config::default().durability(durability))?;
    let (ledger, books) = (&Ledger::open(&engine)?, &Books::new(arguments.accounts));
    ledger.fill((0..arguments.accounts).take_while(|_| !stop.load(Relaxed)))?;
    if stop.load(Relaxed) {
        return Err("interrupted while opening the accounts".into());
    }

    let (traffic, start) = (&Traffic::new(arguments), Instant::now());
    let end = start + Duration::from_secs(arguments.seconds);
    let tally = Clients { arguments, ledger, books, traffic, end, stop }.run()?;
    engine.flush()?;
    report(arguments, &tally, start.elapsed(), out)?;
    engine.close()?;

    let engine = Engine::open(&scratch, Config::default().read_only(true))?;
    let total = books.audit(&Ledger::open(&engine)?)?;
    writeln!(
        out,
        "\naudit passed after reopening: the total is {total}, and each balance is right"
    )?;
    Ok(engine.close()?)
}

fn report(
    arguments: &Arguments,
    tally: &Tally,
    elapsed: Duration,
    out: &mut impl Write,
) -> io::Result<()> {
    let Tally { accepted, refused, runs, latency_nanoseconds } = tally;
    let count = accepted + refused;
    let achieved = count as f64 / elapsed.as_secs_f64();
    writeln!(out, "{arguments}")?;
    writeln!(out, "{count} transfers in {elapsed:.2?}: {achieved:.0} a second")?;
    let reruns = runs - count;
    writeln!(
        out,
        "{accepted} accepted, {refused} refused as overdrafts, {reruns} closure re-runs\n"
    )?;
    writeln!(
        out,
        "{:<16}{:>11}{:>11}{:>11}{:>11}{:>11}",
        "", "count", "p50", "p99", "p99.9", "max"
    )?;
    write!(out, "{:<16}{:>11}", "Call", latency_nanoseconds.len())?;
    for quantile in [0.5, 0.99, 0.999, 1.0] {
        let latency = Duration::from_nanos(latency_nanoseconds.value_at_quantile(quantile));
        write!(out, "{latency:>11.1?}")?;
    }
    writeln!(out)
}

#[test]
fn a_run_passes_its_audit_and_leaves_its_directory_as_it_was() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("mine"), "kept").unwrap();
    let flags = "--accounts 10 --hot-accounts 1 --threads 2 --in-flight 3 --per-call 5 --seconds 1";
    let mut arguments = Arguments::of(flags).unwrap();
    arguments.dir = directory.path().into();
    let mut printed = Vec::new();
    run(&arguments, &mut printed).unwrap();
    assert!(String::from_utf8(printed).unwrap().contains("the total is 10000,"));
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 1);
    assert_eq!(std::fs::read(directory.path().join("mine")).unwrap(), b"kept");
}
