//! The results for a terminal, within 80 columns where the host's own names allow.

use super::results::{Point, Results, TransferPoint};
use crate::failure::Result;
use crate::output::Output;
use crate::units;

const COLUMN_WIDTHS: [usize; 9] = [7, 7, 9, 8, 12, 9, 9, 9, 9];
const TRANSFER_COLUMN_WIDTHS: [usize; 8] = [12, 9, 8, 14, 9, 9, 9, 9];

pub fn print(results: &Results, out: &mut Output) -> Result {
    writeln!(out, "machine  {}", results.machine.summary())?;
    writeln!(out, "drive    {}", results.drive.summary())?;
    writeln!(out, "engine   {}", results.engine.summary())?;
    for shortfall in &results.engine.shortfalls {
        writeln!(out, "         {shortfall}")?;
    }
    writeln!(out, "load     {}", results.data_summary())?;

    for (title, points) in results.tables() {
        table(out, &title, Point::HEADINGS, COLUMN_WIDTHS, points.iter().map(Point::cells))?;
    }
    let (title, rows) =
        (results.transfers.title(), results.transfers.points.iter().map(TransferPoint::cells));
    table(out, &title, TransferPoint::HEADINGS, TRANSFER_COLUMN_WIDTHS, rows)?;

    writeln!(out, "\nEvery write counted was durable. Latency is that of one put or put_many.")?;
    writeln!(out, "So was every transfer. Latency is that of one transact or transact_many.")?;
    let keys = units::count(results.verified_keys);
    writeln!(out, "Verified: after reopening, all {keys} keys hold the last value written.")?;
    writeln!(out, "Verified: after reopening, the accounts hold the total that they began with.")?;
    writeln!(out, "\nRecommended: {}", results.recommendation.config)?;
    writeln!(out, "{}", results.recommendation.reason)
}

fn table<const COLUMNS: usize>(
    out: &mut Output,
    title: &str,
    headings: [&str; COLUMNS],
    widths: [usize; COLUMNS],
    rows: impl Iterator<Item = Vec<String>>,
) -> Result {
    writeln!(out, "\n{title}")?;
    let headings = headings.map(String::from).to_vec();
    for row in [headings].into_iter().chain(rows) {
        for (cell, width) in row.iter().zip(widths) {
            write!(out, "{cell:>width$}")?;
        }
        writeln!(out)?;
    }
    Ok(())
}
