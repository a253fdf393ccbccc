//! Runs the same workloads on pinslot and on other embedded stores, and compares them.
//!
//! `suites` defines the rows and `schedule` orders the turns. Each engine lives in a child process
//! (`contender` in the parent, `worker` in the child), where `workload` drives it through `store`.

// Parts of the harness serve only some of the peers.
#![cfg_attr(not(all(feature = "armdb", feature = "rocksdb", feature = "fjall")), allow(dead_code))]

mod cgroup;
mod contender;
mod data;
mod engines;
mod fio;
mod report;
mod schedule;
mod store;
mod suites;
mod system;
mod worker;
mod workload;

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Parser, value_parser};
use tempfile::TempDir;

use crate::report::Line;
use crate::suites::{Row, Suite};

/// Runs the same workloads on pinslot and on other embedded stores, at equal durability.
#[derive(Parser)]
struct Options {
    /// The suites to run
    #[arg(default_value = "core")]
    suites: Vec<Suite>,
    /// Only these rows, by the names in the first column
    #[arg(long, value_delimiter = ',')]
    rows: Vec<String>,
    /// Only these engines
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(engines::ALL.iter().map(|(name, _)| name)))]
    engines: Vec<String>,
    /// The length of one turn
    #[arg(long, default_value = "0.8", value_parser = seconds)]
    seconds: Duration,
    /// The length of the latency row's single turn
    #[arg(long, default_value = "60", value_parser = seconds)]
    latency_seconds: Duration,
    /// Turns for each engine in each row; the table shows their median
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    repeats: u32,
    /// Keys in each store [default: 1000000, or ten times the budget in 1 KiB values]
    #[arg(long, value_parser = value_parser!(u64).range(1000..=data::KEYS_MAX))]
    keys: Option<u64>,
    /// The memory budget of the large suite
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u64).range(16..=65536))]
    budget_mib: u64,
    /// A directory on the drive to measure [default: the temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Print JSON, with every sample, instead of Markdown
    #[arg(long)]
    json: bool,
}

impl Options {
    fn wants(&self, row: &Row) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|name| name == row.name)
    }

    fn engine_names(&self) -> Vec<&'static str> {
        let chosen =
            |name: &&str| self.engines.is_empty() || self.engines.iter().any(|n| n == name);
        engines::ALL.iter().map(|(name, _)| *name).filter(chosen).collect()
    }

    fn check_rows(&self) -> Result<()> {
        let groups = self.suites.iter().flat_map(|&suite| suites::groups(suite, self));
        let known: Vec<_> = groups.flat_map(|group| group.rows).map(|row| row.name).collect();
        for name in &self.rows {
            let found = known.contains(&name.as_str());
            ensure!(found, "the chosen suites have no row `{name}`, only {}", known.join(", "));
        }
        Ok(())
    }
}

fn seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    ensure!((0.01..=86_400.0).contains(&seconds), "must be from 0.01 to 86400");
    Ok(Duration::from_secs_f64(seconds))
}

fn main() -> Result<()> {
    if std::env::args_os().nth(1).is_some_and(|argument| argument == contender::WORKER_FLAG) {
        return worker::main();
    }
    let options = Options::parse();
    options.check_rows()?;
    ctrlc::set_handler(|| schedule::INTERRUPTED.store(true, Ordering::Relaxed))?;

    let dir = options.dir.clone().unwrap_or_else(std::env::temp_dir);
    let scratch = TempDir::with_prefix_in("pinslot-peers-", &dir)
        .with_context(|| format!("cannot create a scratch directory in {}", dir.display()))?;
    let mut machine = system::describe_machine()?;
    if system::is_in_memory(&dir)? {
        eprintln!("warning: {} is on tmpfs, where syncs are free; use --dir", dir.display());
        machine += ", ON TMPFS, WHERE NOTHING IS DURABLE";
    }
    let (repeats, seconds) = (options.repeats, options.seconds.as_secs_f64());
    if !options.json {
        println!("{machine}. Medians of {repeats} interleaved turns of {seconds} s.");
    }

    let mut tables = Vec::new();
    for &suite in &options.suites {
        let table = schedule::run(suite, &options, scratch.path())?;
        if !options.json && !table.lines.is_empty() {
            print!("\n{table}");
        }
        tables.push(table);
    }
    if options.json {
        let report = serde_json::json!({
            "machine": machine, "repeats": repeats, "seconds": seconds, "suites": tables,
        });
        println!("{report:#}");
    }
    let failed = tables.iter().flat_map(|table| &table.lines).any(Line::failed);
    ensure!(!failed, "some turns failed; the report says why");
    Ok(())
}
