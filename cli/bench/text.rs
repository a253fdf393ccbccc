//! The results for a terminal, within 80 columns where the host's own names allow.

use super::results::{Point, Results};
use crate::failure::Result;
use crate::output::Output;
use crate::units;

const COLUMN_WIDTHS: [usize; 9] = [7, 7, 9, 8, 12, 9, 9, 9, 9];

pub fn print(results: &Results, out: &mut Output) -> Result {
    writeln!(out, "machine  {}", results.machine.summary())?;
    writeln!(out, "drive    {}", results.drive.summary())?;
    writeln!(out, "engine   {}", results.engine.summary())?;
    for shortfall in &results.engine.shortfalls {
        writeln!(out, "         {shortfall}")?;
    }
    writeln!(out, "load     {}", results.data_summary())?;

    let title = "The drive alone: one raw write + fdatasync for each batch";
    table(out, title, &results.raw)?;
    table(out, "Baseline: a sync for every write (Durability::SyncEach)", &results.sync_each)?;
    table(out, "Group commit (Durability::Sync, the default)", &results.group_commit)?;
    for trial in &results.methods {
        table(out, &format!("Group commit on {}", trial.method.name()), &trial.points)?;
    }

    writeln!(out, "\nEvery write counted was durable. Latency is that of one put or put_many.")?;
    let keys = units::count(results.verified_keys);
    writeln!(out, "Verified: after reopening, all {keys} keys hold the last value written.")?;
    writeln!(out, "\nRecommended: {}", results.recommendation.config)?;
    writeln!(out, "{}", results.recommendation.reason)
}

fn table(out: &mut Output, title: &str, points: &[Point]) -> Result {
    writeln!(out, "\n{title}")?;
    let headings = Point::HEADINGS.map(String::from).to_vec();
    for row in [headings].into_iter().chain(points.iter().map(Point::cells)) {
        for (cell, width) in row.iter().zip(COLUMN_WIDTHS) {
            write!(out, "{cell:>width$}")?;
        }
        writeln!(out)?;
    }
    Ok(())
}
