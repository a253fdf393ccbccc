//! How `get` and `scan` print an entry.

use crate::deadline::Clock;
use crate::failure::Result;
use crate::jsonl::Entry;
use crate::output::Output;
use crate::table::Table;
use crate::units;

#[derive(clap::Args)]
pub struct Style {
    /// Print each entry as a line of an export
    #[arg(long)]
    json: bool,
    /// After the value and a tab, print the time until it expires, or `never`
    #[arg(long, conflicts_with = "json")]
    time_left: bool,
}

pub struct Listing<'a> {
    pub style: &'a Style,
    pub table: &'a Table,
    pub clock: Clock,
    /// Whether a line of text starts with the key.
    pub shows_keys: bool,
}

impl Style {
    pub fn is_text(&self) -> bool {
        !self.json
    }
}

impl Listing<'_> {
    pub fn print(&self, key: &[u8], value: &[u8], out: &mut Output) -> Result {
        let Self { style, table, clock, shows_keys } = *self;
        if style.json {
            return out.json(&Entry::new(table, key, value, clock.deadline(table, key)?));
        }
        let mut columns = Vec::from_iter(shows_keys.then(|| table.keys.to_text(key)));
        columns.push(table.values.to_text(value));
        if style.time_left {
            columns.push(units::time_left(clock.time_left(clock.deadline(table, key)?)));
        }
        writeln!(out, "{}", columns.join("\t"))
    }
}
