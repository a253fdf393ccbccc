//! Which points are measured, and in what order. The updates use one store, which is reopened
//! whenever the `Config` changes. The transfers have another.

use std::path::Path;
use std::time::Duration;

use indicatif::ProgressBar;
use pinslot::{Config, Durability, Engine};

use super::advice::advise;
use super::load::Model;
use super::raw::RawFile;
use super::results::{
    Backend, Method, Payee, Point, Results, Sample, Setup, Syncing, TransferPoint, Transfers,
    Trial, Workload,
};
use super::transfers::Accounts;
use crate::failure::{Failure, Result};
use crate::host::{Drive, Machine};
use crate::{interrupt, progress};

pub const BATCHES: [usize; 5] = [1, 10, 100, 1000, 10_000];
const WRITERS: [usize; 4] = [1, 4, 16, 64];

const LONE: Workload = Workload { writers: 1, batch: 1 };
pub const CROWD: Workload = Workload { writers: 64, batch: 1 };
const BULK: Workload = Workload { writers: 4, batch: 1000 };
const BASELINE_WORKLOADS: [Workload; 2] = [LONE, CROWD];
pub const TRIAL_WORKLOADS: [Workload; 3] = [LONE, CROWD, BULK];
/// Methods take turns, so that a drive or a neighbour that changes pace does not pick the winner.
const TRIAL_ROUNDS: u32 = 3;

const PAYEES: [Payee; 2] = [Payee::Random, Payee::One];
const TRANSFER_WORKLOADS: [Workload; 3] = [LONE, CROWD, Workload { writers: 1, batch: 1000 }];
const ACCOUNTS_MAX: u32 = 100_000;

pub struct Sweep<'a> {
    scratch: &'a Path,
    config: Config,
    time: Duration,
    model: Model,
    accounts: Accounts,
    bar: ProgressBar,
}

impl<'a> Sweep<'a> {
    pub fn new(scratch: &'a Path, keys: u32, shards: Option<u8>, time: Duration) -> Self {
        let mut config = Config::default();
        if let Some(shards) = shards {
            config = config.shards(shards.into());
        }
        let (model, bar) = (Model::new(keys), progress::bar("filling the store", 1));
        let accounts = Accounts { count: keys.min(ACCOUNTS_MAX).into() };
        Self { scratch, config, time, model, accounts, bar }
    }

    pub fn run(mut self, drive: Drive, warnings: Vec<&'static str>) -> Result<Results> {
        let engine = self.open(self.config.clone())?;
        let setup = Setup::of(&engine.stats());
        self.model.fill(&engine)?;
        engine.close()?;

        let methods = methods(setup.backend);
        let grid = WRITERS.map(|writers| BATCHES.map(|batch| Workload { writers, batch })).concat();
        let points = BATCHES.len() + BASELINE_WORKLOADS.len() + grid.len();
        let transfer_points = PAYEES.len() * TRANSFER_WORKLOADS.len();
        self.expect(points + methods.len() * TRIAL_WORKLOADS.len() + transfer_points);

        let raw = self.raw(setup.direct)?;
        let baseline = self.config.clone().durability(Durability::SyncEach);
        let sync_each = self.measure("a sync each", baseline, &BASELINE_WORKLOADS, self.time)?;
        let group_commit = self.measure("group commit", self.config.clone(), &grid, self.time)?;
        let methods = self.trials(&methods)?;
        let transfers = self.transfers()?;

        self.bar.set_message("verifying");
        let verified_keys = self.model.verify(&self.open(self.config.clone().read_only(true))?)?;
        Ok(Results {
            version: env!("CARGO_PKG_VERSION"),
            machine: Machine::describe(),
            drive,
            engine: setup,
            warnings,
            seconds_per_point: self.time.as_secs_f64(),
            raw,
            sync_each: points_of(&sync_each, &BASELINE_WORKLOADS),
            group_commit: points_of(&group_commit, &grid),
            recommendation: advise(&methods),
            methods,
            verified_keys,
            transfers,
        })
    }

    fn open(&self, config: Config) -> Result<Engine> {
        interrupt::check()?;
        Ok(Engine::open(self.scratch.join("store"), config)?)
    }

    fn expect(&self, points: usize) {
        self.bar.set_length(points as u64 * self.time.as_micros() as u64);
        self.bar.reset_eta();
    }

    fn raw(&self, direct: bool) -> Result<Vec<Point>> {
        let path = self.scratch.join("raw");
        let failure = Failure::io("write", &path);
        let file = RawFile::create(&path, direct).map_err(&failure)?;
        let point = |batch| {
            let sample =
                step(&self.bar, "the drive alone", self.time, || file.measure(batch, self.time));
            interrupt::check()?;
            Ok(sample.map_err(&failure)?.point(Workload { writers: 1, batch }))
        };
        BATCHES.into_iter().map(point).collect()
    }

    fn measure(
        &mut self,
        label: &str,
        config: Config,
        workloads: &[Workload],
        time: Duration,
    ) -> Result<Vec<Sample>> {
        let engine = self.open(config)?;
        let samples = workloads.iter().map(|&workload| {
            let label = format!("{label}: {}", workload.name());
            step(&self.bar, &label, time, || self.model.measure(&engine, workload, time))
        });
        let samples = samples.collect::<Result<_>>()?;
        engine.close()?;
        Ok(samples)
    }

    fn trials(&mut self, methods: &[Method]) -> Result<Vec<Trial>> {
        let blank = |&method| (method, TRIAL_WORKLOADS.map(|_| Sample::new()), Vec::new());
        let mut tallies: Vec<_> = methods.iter().map(blank).collect();
        let time = self.time / TRIAL_ROUNDS;
        for _ in 0..TRIAL_ROUNDS {
            for (method, totals, scores) in &mut tallies {
                let config = method.configure(self.config.clone());
                let samples = self.measure(&method.name(), config, &TRIAL_WORKLOADS, time)?;
                let product: f64 = samples.iter().map(Sample::writes_per_second).product();
                scores.push(product.powf(1.0 / samples.len() as f64));
                totals.iter_mut().zip(&samples).for_each(|(total, sample)| total.add(sample));
            }
        }
        let trials = tallies.into_iter().map(|(method, totals, round_scores)| Trial {
            method,
            points: points_of(&totals, &TRIAL_WORKLOADS),
            round_scores,
        });
        Ok(trials.collect())
    }

    fn transfers(&self) -> Result<Transfers> {
        let path = self.scratch.join("accounts");
        let engine = Engine::open(&path, self.config.clone())?;
        self.accounts.fill(&engine)?;
        let mut points = Vec::new();
        for payee in PAYEES {
            for workload in TRANSFER_WORKLOADS {
                let label = format!("transfers to {}", payee.name());
                let measure = || self.accounts.measure(&engine, payee, workload, self.time);
                let sample = step(&self.bar, &label, self.time, measure)?;
                points.push(TransferPoint::new(payee, sample.point(workload)));
            }
        }
        engine.close()?;
        let reopened = Engine::open(&path, self.config.clone().read_only(true))?;
        let verified_total = self.accounts.verify(&reopened)?;
        Ok(Transfers { accounts: self.accounts.count, points, verified_total })
    }
}

/// Shows `label` while `work` runs, and then moves the bar on by the time that it was given.
fn step<T>(bar: &ProgressBar, label: &str, time: Duration, work: impl FnOnce() -> T) -> T {
    bar.set_message(format!("{label:<54}"));
    let outcome = work();
    bar.inc(time.as_micros() as u64);
    outcome
}

/// All that the host allows, with the default first.
fn methods(default: Backend) -> Vec<Method> {
    [Backend::IoUring, Backend::Blocking]
        .into_iter()
        .skip_while(|&backend| backend != default)
        .flat_map(|backend| {
            [Syncing::Fdatasync, Syncing::Dsync].map(|sync| Method { backend, sync })
        })
        .collect()
}

fn points_of(samples: &[Sample], workloads: &[Workload]) -> Vec<Point> {
    samples.iter().zip(workloads).map(|(sample, &workload)| sample.point(workload)).collect()
}
