//! Runs the same workloads on pinslot and on other embedded stores, and compares them.
//!
//! `suites` defines the rows and `schedule` orders the turns. Each engine lives in a child process
//! (`contender` in the parent, `worker` in the child), where `workload` drives it through `store`.
//! In the transactions suite, `transactions` drives it through `bank` instead.
//! The results gather in `report`, which `markdown` renders and `page` writes into the docs.

// Parts of the harness serve only some of the peers.
#![cfg_attr(not(all(feature = "armdb", feature = "rocksdb", feature = "fjall")), allow(dead_code))]

mod bank;
mod cgroup;
mod contender;
mod data;
mod engines;
mod fio;
mod markdown;
mod numbers;
mod options;
mod page;
mod plan;
mod report;
mod schedule;
mod setup;
mod store;
mod suites;
mod system;
mod transactions;
mod worker;
mod workload;

use std::sync::atomic::Ordering;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use tempfile::TempDir;

use crate::options::Options;
use crate::page::Page;
use crate::plan::{Row, Suite};
use crate::report::Line;

fn check(options: &Options) -> Result<()> {
    let groups: Vec<_> =
        options.suites.iter().flat_map(|&suite| suites::groups(suite, options)).collect();
    for column in groups.iter().flat_map(|group| &group.columns) {
        let (keys, limit) = (column.setup.keys, data::KEYS_MAX);
        ensure!(keys <= limit, "a store would have {keys} keys, and the limit is {limit}");
    }
    let known: Vec<_> = groups.iter().flat_map(|group| &group.rows).flat_map(Row::names).collect();
    for name in &options.rows {
        let found = known.contains(&name.as_str());
        ensure!(found, "the chosen suites have no row `{name}`, only {}", known.join(", "));
    }
    Ok(())
}

fn main() -> Result<()> {
    if std::env::args_os().nth(1).is_some_and(|argument| argument == contender::WORKER_FLAG) {
        return engines::serve_assigned(&worker::start()?);
    }
    let mut options = Options::parse();
    if options.suites.is_empty() {
        let all = options.page.is_some().then(Suite::value_variants);
        options.suites = all.unwrap_or(&[Suite::Setup, Suite::Point]).to_vec();
    }
    check(&options)?;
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
