//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Parser, value_parser};

use crate::plan::{Row, Suite};
use crate::{data, engines};

/// Runs the same workloads on pinslot and on other embedded stores, at equal durability.
#[derive(Parser)]
pub struct Options {
    /// The suites to run [default: setup and point, or with --page all]
    pub suites: Vec<Suite>,
    /// Rewrite each suite's part of this Markdown file, between its marker comments
    #[arg(long)]
    pub page: Option<PathBuf>,
    /// Only these rows, by the names that are printed under each table
    #[arg(long, value_delimiter = ',', conflicts_with = "page")]
    pub rows: Vec<String>,
    /// Only these engines
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(engines::ALL.iter().map(|(name, ..)| name)))]
    pub engines: Vec<String>,
    /// The length of one turn
    #[arg(long, default_value = "0.8", value_parser = seconds)]
    pub seconds: Duration,
    /// The length of the latency row's single turn
    #[arg(long, default_value = "60", value_parser = seconds)]
    pub latency_seconds: Duration,
    /// Turns for each engine in each row; the table shows their median
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    pub repeats: u32,
    /// Keys in each store; the scale suites take 10 and 100 times as many [default: 1000000; in
    /// the transactions suite 100000, and in the large suite ten times the budget]
    #[arg(long, value_parser = value_parser!(u64).range(1000..=data::KEYS_MAX))]
    pub keys: Option<u64>,
    /// The memory budget of the large suite
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u64).range(16..=65536))]
    pub budget_mib: u64,
    /// A directory on the drive to measure [default: the temporary directory]
    #[arg(long)]
    pub dir: Option<PathBuf>,
    /// Print JSON, with every sample, instead of Markdown
    #[arg(long)]
    pub json: bool,
}

impl Options {
    pub fn wants(&self, row: &Row) -> bool {
        self.rows.is_empty() || row.names().any(|name| self.rows.iter().any(|n| n == name))
    }

    pub fn engine_names(&self) -> Vec<&'static str> {
        let chosen =
            |name: &&str| self.engines.is_empty() || self.engines.iter().any(|n| n == name);
        engines::ALL.iter().map(|(name, ..)| *name).filter(chosen).collect()
    }
}

fn seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    ensure!((0.01..=86_400.0).contains(&seconds), "must be from 0.01 to 86400");
    Ok(Duration::from_secs_f64(seconds))
}
