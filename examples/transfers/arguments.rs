//! The command line.

use std::fmt;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, ValueEnum, value_parser};

/// Each call that is under way takes memory, as does each of its transfers.
const CALLS_MAX: u64 = 100_000;
const TRANSFERS_MAX: u64 = 1_000_000;
/// YCSB's skew.
const DEFAULT_EXPONENT: f64 = 0.99;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Distribution {
    Uniform,
    Zipfian,
}

/// Runs transfers on a scratch store, which it audits and removes afterwards
#[derive(Parser)]
#[command(name = "transfers", allow_negative_numbers = true)]
pub struct Arguments {
    /// The accounts to open first, hot ones included
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(2..=100_000_000))]
    pub accounts: u32,
    /// How accounts that are not hot are picked
    #[arg(long, default_value = "uniform")]
    distribution: Distribution,
    /// The zipfian skew, from 0 (none) to 10 [default: 0.99]
    #[arg(long, value_parser = |text: &str| number_up_to(10.0, text))]
    exponent: Option<f64>,
    /// How many accounts are hot
    #[arg(long, default_value_t = 0)]
    pub hot_accounts: u32,
    /// The share of transfers that go to or from a hot account, from 0 to 1 [default: 0.5]
    #[arg(long, value_parser = |text: &str| number_up_to(1.0, text))]
    hot_share: Option<f64>,
    /// Client threads
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u64).range(1..=4096))]
    pub threads: u64,
    /// Calls that each thread keeps going; more than one are futures
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u64).range(1..=CALLS_MAX))]
    pub in_flight: u64,
    /// Transfers in each call; more than one go through transact_many
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u64).range(1..=TRANSFERS_MAX))]
    pub per_call: u64,
    /// For how long calls start
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=86_400))]
    pub seconds: u64,
    /// Use Durability::Batched
    #[arg(long)]
    pub batched: bool,
    /// A directory on the drive to use
    #[arg(long, default_value = ".")]
    pub dir: PathBuf,
}

impl Arguments {
    /// Refuses flags that do not make sense together.
    pub fn checked(self) -> Result<Self, clap::Error> {
        let problem = if self.hot_accounts > self.accounts - 2 {
            "--hot-accounts must leave at least 2 of the --accounts that are not hot".into()
        } else if self.hot_share.is_some() && self.hot_accounts == 0 {
            "--hot-share needs --hot-accounts of 1 or more".into()
        } else if self.exponent.is_some() && self.distribution == Distribution::Uniform {
            "--exponent needs --distribution zipfian".into()
        } else if self.threads * self.in_flight > CALLS_MAX {
            format!("--threads times --in-flight must be at most {CALLS_MAX}")
        } else if self.threads * self.in_flight * self.per_call > TRANSFERS_MAX {
            format!("--threads times --in-flight times --per-call must be at most {TRANSFERS_MAX}")
        } else {
            return Ok(self);
        };
        Err(Self::command().error(ErrorKind::ArgumentConflict, problem))
    }

    /// `None` if the distribution is uniform.
    pub fn exponent(&self) -> Option<f64> {
        (self.distribution == Distribution::Zipfian)
            .then(|| self.exponent.unwrap_or(DEFAULT_EXPONENT))
    }

    pub fn hot_share(&self) -> f64 {
        if self.hot_accounts == 0 { 0.0 } else { self.hot_share.unwrap_or(0.5) }
    }

    #[cfg(test)]
    pub fn of(flags: &str) -> Result<Self, clap::Error> {
        Self::try_parse_from(format!("transfers {flags}").split(' '))?.checked()
    }
}

impl fmt::Display for Arguments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { accounts, hot_accounts, threads, in_flight, per_call, .. } = self;
        let skew = self.exponent().map_or("Uniform".into(), |it| format!("Zipfian {it}"));
        write!(f, "{accounts} accounts, {skew}")?;
        if *hot_accounts > 0 {
            write!(f, ", {hot_accounts} hot with a share of {}", self.hot_share())?;
        }
        let durability = if self.batched { "Batched" } else { "Sync" };
        write!(
            f,
            ", {threads} threads, {in_flight} in flight each, {per_call} a call, {durability}"
        )
    }
}

fn number_up_to(most: f64, text: &str) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (0.0..=most).contains(number));
    number.ok_or_else(|| format!("expected a number from 0 to {most}"))
}

#[test]
fn a_bad_flag_is_named() {
    for flags in [
        "--accounts 1",
        "--hot-accounts 9 --accounts 10",
        "--hot-share 0.5",
        "--hot-share 1.5 --hot-accounts 1",
        "--exponent 1",
        "--exponent NaN --distribution zipfian",
        "--per-call 0",
        "--in-flight 10000",
        "--in-flight 1000 --per-call 1000",
    ] {
        let error = Arguments::of(flags).err().expect(flags).to_string();
        assert!(error.contains(flags.split(' ').next().unwrap()), "{error}");
    }
}
