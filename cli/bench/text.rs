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

    for (title, points) in results.tables() {
        table(out, &title, points)?;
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
