//! `pinslot bench`: what durable writes cost on a drive, and how much sharing syncs wins back.

mod advice;
mod draft;
mod load;
mod raw;
mod report;
mod results;
mod sweep;
mod text;
mod threads;
mod transfers;

use std::path::PathBuf;
use std::time::Duration;

use self::draft::Draft;
use self::sweep::Sweep;
use crate::failure::{Exit, Failure, Result};
use crate::host::{self, Drive};
use crate::interrupt;
use crate::output::{self, Output};

const EXAMPLES: &str = "\
Examples:
  pinslot bench
  pinslot bench --dir /mnt/nvme --seconds 5
  pinslot bench --report drive.html --chart throughput.svg
  pinslot bench --json > results.json";

/// Measure durable writes and transactions on a drive, in a scratch store that is removed afterwards
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Bench {
    /// An existing directory on the drive to measure
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// The time for each of about 45 points, from 0.001 to 3600
    #[arg(long, default_value = "1", value_parser = parse_seconds)]
    seconds: Duration,
    /// The keys in the store, from 1000 to 100000000
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1000..=100_000_000))]
    keys: u32,
    /// The shard count [default: one for each usable core]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    shards: Option<u8>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Also write the results as one self-contained web page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Also write the report's main chart as a picture
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    /// Replace the report and the chart if they exist
    #[arg(long)]
    overwrite: bool,
}

impl Bench {
    pub fn run(self, out: &mut Output) -> Result {
        interrupt::install()?;
        let drive = Drive::under(&self.dir)?;
        if self.report.is_some() && self.report == self.chart {
            return Err(Exit::Usage.because("--report and --chart need different files"));
        }
        let reserve = |path| Draft::reserve(path, self.overwrite);
        let page = self.report.as_deref().map(reserve).transpose()?;
        let chart = self.chart.as_deref().map(reserve).transpose()?;
        let warnings = warnings(&drive);
        warnings.iter().for_each(|warning| output::note(format!("warning: {warning}")));

        let scratch = tempfile::Builder::new().prefix("pinslot-bench-").tempdir_in(&self.dir);
        let scratch = scratch
            .map_err(Failure::io("make a scratch folder in", &self.dir))
            .map_err(|failure| failure.and("choose another place with --dir"))?;
        let path = scratch.path().to_owned();
        let results =
            Sweep::new(&path, self.keys, self.shards, self.seconds).run(drive, warnings)?;
        scratch.close().map_err(Failure::io("remove", &path))?;

        // Neither a closed pipe nor a file that cannot be written may cost the other its results.
        let page = page.map_or(Ok(()), |draft| draft.publish(&report::page(&results)));
        let chart = chart.map_or(Ok(()), |draft| draft.publish(&report::picture(&results)));
        let printed = if self.json { out.json(&results) } else { text::print(&results, out) };
        page.and(chart).and(printed)
    }
}

/// Reasons not to believe the figures.
fn warnings(drive: &Drive) -> Vec<&'static str> {
    let in_memory =
        "this directory is on tmpfs, where a sync does nothing; pick a drive with --dir";
    let unoptimised = "this is a debug build; build with --release to measure";
    let busy = "the machine is busy with other work, so the figures will be low and noisy";
    let warnings = [
        (drive.is_memory(), in_memory),
        (cfg!(debug_assertions), unoptimised),
        (host::is_busy(), busy),
    ];
    warnings.into_iter().filter_map(|(applies, warning)| applies.then_some(warning)).collect()
}

fn parse_seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.001 to 3600")
}
