//! Runs the same workloads on pinslot and on other embedded stores, and compares them.
//!
//! `suites` defines the rows and `schedule` orders the turns. Each engine lives in a child process
//! (`contender` in the parent, `worker` in the child), where `workload` drives it through `store`.
//! The results gather in `report`, which `markdown` renders and `page` writes into the docs.

// Parts of the harness serve only some of the peers.
#![cfg_attr(not(all(feature = "armdb", feature = "rocksdb", feature = "fjall")), allow(dead_code))]

mod cgroup;
mod contender;
mod data;
mod engines;
mod fio;
mod markdown;
mod page;
mod plan;
mod report;
mod schedule;
mod store;
mod suites;
mod system;
mod worker;
mod workload;

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Parser, ValueEnum, value_parser};
use tempfile::TempDir;

use crate::page::Page;
use crate::plan::Row;
use crate::report::Line;
use crate::suites::Suite;

/// Runs the same workloads on pinslot and on other embedded stores, at equal durability.
#[derive(Parser)]
struct Options {
    /// The suites to run [default: setup and point, or with --page all]
    suites: Vec<Suite>,
    /// Rewrite each suite's part of this Markdown file, between its marker comments
    #[arg(long)]
    page: Option<PathBuf>,
    /// Only these rows, by the names that are printed under each table
    #[arg(long, value_delimiter = ',', conflicts_with = "page")]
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
    /// Keys in each store; the scale suites take 10 and 100 times as many [default: 1000000, and
    /// in the large suite ten times the budget]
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

    fn check(&self) -> Result<()> {
        let groups: Vec<_> =
            self.suites.iter().flat_map(|&suite| suites::groups(suite, self)).collect();
        for column in groups.iter().flat_map(|group| &group.columns) {
            let (keys, limit) = (column.setup.keys, data::KEYS_MAX);
            ensure!(keys <= limit, "a store would have {keys} keys, and the limit is {limit}");
        }
        let known: Vec<_> =
            groups.iter().flat_map(|group| &group.rows).map(|row| row.name).collect();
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
    let mut options = Options::parse();
    if options.suites.is_empty() {
        let all = options.page.is_some().then(Suite::value_variants);
        options.suites = all.unwrap_or(&[Suite::Setup, Suite::Point]).to_vec();
    }
    options.check()?;
    let page = options.page.as_deref().map(|path| Page::open(path, &options.suites)).transpose()?;
    ctrlc::set_handler(|| schedule::INTERRUPTED.store(true, Ordering::Relaxed))?;

    let dir = options.dir.clone().unwrap_or_else(std::env::temp_dir);
    let scratch = TempDir::with_prefix_in("pinslot-peers-", &dir)
        .with_context(|| format!("cannot create a scratch directory in {}", dir.display()))?;
    let mut machine = system::describe_machine(&dir)?;
    if system::is_in_memory(&dir)? {
        eprintln!("warning: {} is on tmpfs, where syncs are free; use --dir", dir.display());
        machine += ", ON TMPFS, WHERE NOTHING IS DURABLE";
    }
    let (repeats, seconds) = (options.repeats, options.seconds.as_secs_f64());
    let conditions = format!("{machine}. Medians of {repeats} interleaved turns of {seconds} s.");

    let (mut tables, mut settings) = (Vec::new(), Vec::new());
    for &suite in &options.suites {
        let started = Instant::now();
        let (mut part, mut details) = (String::new(), String::new());
        if suite == Suite::Setup {
            settings = schedule::descriptions(&options, scratch.path())?;
            part += &markdown::setup(&conditions, &settings);
        } else {
            let table = schedule::run(suite, &options, scratch.path())?;
            if table.lines.is_empty() {
                continue;
            }
            part += &markdown::table(&table);
            details += &markdown::details(&table);
            tables.push(table);
        }
        if !options.json {
            println!("## {suite} ({:.0?})\n\n{part}\n{details}", started.elapsed());
        }
        if let Some(page) = &page {
            page.write(suite, &part, &conditions)?;
        }
    }
    if options.json {
        let report = serde_json::json!({
            "machine": machine, "repeats": repeats, "seconds": seconds, "settings": settings,
            "suites": tables,
        });
        println!("{report:#}");
    }
    let failed = tables.iter().flat_map(|table| &table.lines).any(Line::failed);
    ensure!(!failed, "some turns failed; the report says why");
    Ok(())
}
