//! A load generator with the YCSB mixes, on keys of 8 bytes and values of 32.
//!
//!     cargo run --release --example ycsb -- a --threads 64
//!     cargo run --release --example ycsb -- b --distribution uniform --rate 50000
//!
//! In a closed loop each thread starts an operation when its last one ends, so a stall hides the
//! operations that it kept from starting. With `--rate`, every operation has its time fixed in
//! advance, none is skipped, and latency counts from that time: there is no coordinated omission.

mod keys;
mod mix;

use std::collections::BTreeMap;
use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::{Parser, value_parser};
use hdrhistogram::Histogram;
use pinslot::{Config, Durability, Engine};

use crate::keys::{Distribution, Ranks};
use crate::mix::{Mix, Operation, Table};

/// A sleep overshoots by tens of microseconds, which would count as latency. The end of each wait
/// yields instead.
const SLEEP_MARGIN: Duration = Duration::from_micros(100);

/// Runs a YCSB mix on a scratch store, which it removes afterwards
#[derive(Parser)]
struct Arguments {
    #[arg(ignore_case = true, default_value = "a")]
    mix: Mix,
    /// How keys are picked
    #[arg(long, default_value = "zipfian")]
    distribution: Distribution,
    /// The records to load first
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(10..=1 << 32))]
    records: u64,
    /// Client threads
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u64).range(1..=4096))]
    threads: u64,
    /// For how long operations fall due
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Operations a second over all threads [default: a closed loop]
    #[arg(long, value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
    /// Use Durability::Batched
    #[arg(long)]
    batched: bool,
    /// A directory on the drive to use
    #[arg(long, default_value = ".")]
    dir: PathBuf,
}

/// In nanoseconds.
type Latencies = BTreeMap<Operation, Histogram<u64>>;

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ycsb: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    let stop = &Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::clone(stop))?;
    let scratch = tempfile::Builder::new().prefix("pinslot-ycsb-").tempdir_in(&arguments.dir)?;
    let durability = if arguments.batched { Durability::batched() } else { Durability::Sync };
    let engine = Engine::open(&scratch, Config::default().durability(durability))?;
    let ranks = Ranks::new(arguments.distribution, arguments.records);
    let table = &Table::load(&engine, arguments.mix, ranks, arguments.records)?;

    let (start, mut total) = (Instant::now(), Latencies::new());
    thread::scope(|scope| -> pinslot::Result<()> {
        let spawn = |number| scope.spawn(move || client(arguments, table, number, start, stop));
        for client in (0..arguments.threads).map(spawn).collect::<Vec<_>>() {
            for (operation, latencies) in client.join().expect("a client panicked")? {
                *total.entry(operation).or_insert_with(histogram) += latencies;
            }
        }
        engine.flush()
    })?;
    report(arguments, &total, start.elapsed())?;
    Ok(engine.close()?)
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, 1 << 50, 2).expect("the bounds are valid")
}

/// Client `number` of `n` takes every `n`th operation of the schedule.
fn client(
    arguments: &Arguments,
    table: &Table,
    number: u64,
    start: Instant,
    stop: &AtomicBool,
) -> pinslot::Result<Latencies> {
    let (mut random, mut latencies) = (fastrand::Rng::with_seed(number), Latencies::new());
    let end = start + Duration::from_secs(arguments.seconds);
    for turn in (number..).step_by(arguments.threads as usize) {
        let due = match arguments.rate {
            Some(rate) => start + Duration::from_secs_f64(turn as f64 / rate as f64),
            None => Instant::now(),
        };
        if due >= end || stop.load(Relaxed) {
            break;
        }
        if arguments.rate.is_some() {
            thread::sleep(due.duration_since(Instant::now() + SLEEP_MARGIN));
            while Instant::now() < due {
                thread::yield_now();
            }
        }
        let operation = arguments.mix.draw(&mut random);
        table.apply(operation, &mut random)?;
        let nanoseconds = due.elapsed().as_nanos() as u64;
        latencies.entry(operation).or_insert_with(histogram).saturating_record(nanoseconds);
    }
    Ok(latencies)
}

fn report(arguments: &Arguments, latencies: &Latencies, elapsed: Duration) -> io::Result<()> {
    let Arguments { mix, distribution, records, threads, rate, .. } = arguments;
    let mut out = io::stdout().lock();
    let pace = rate.map_or("closed loop".into(), |rate| format!("{rate} a second offered"));
    writeln!(out, "mix {mix:?}, {distribution:?}, {records} records, {threads} threads, {pace}")?;
    let count: u64 = latencies.values().map(Histogram::len).sum();
    let achieved = count as f64 / elapsed.as_secs_f64();
    writeln!(out, "{count} operations in {elapsed:.2?}: {achieved:.0} a second\n")?;
    writeln!(
        out,
        "{:<16}{:>11}{:>11}{:>11}{:>11}{:>11}",
        "", "count", "p50", "p99", "p99.9", "max"
    )?;
    for (operation, histogram) in latencies {
        write!(out, "{:<16}{:>11}", format!("{operation:?}"), histogram.len())?;
        for quantile in [0.5, 0.99, 0.999, 1.0] {
            write!(out, "{:>11.1?}", Duration::from_nanos(histogram.value_at_quantile(quantile)))?;
        }
        writeln!(out)?;
    }
    Ok(())
}
