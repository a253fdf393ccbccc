//! `pinslot export`: a store as JSON Lines.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use indicatif::ProgressBar;

use crate::deadline::Clock;
use crate::failure::Result;
use crate::jsonl::{Begin, End, Entry, Line, VERSION};
use crate::output::Output;
use crate::progress;
use crate::table::Table;

const EXAMPLES: &str = "\
Examples:
  pinslot export store > store.jsonl
  pinslot export store --collection orders | gzip > orders.jsonl.gz
  pinslot export store | pinslot import copy";

/// Write a store to standard output as JSON Lines, without loss
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Export {
    /// The store
    dir: PathBuf,
    /// Only this collection; may be repeated
    #[arg(long, value_name = "NAME")]
    collection: Vec<String>,
}

impl Export {
    pub fn run(self, out: &mut Output) -> Result {
        // Nobody can write while the store is open read-only, so all snapshots show one moment.
        let (engine, clock) = Clock::read(&self.dir)?;
        let tables = match &self.collection[..] {
            [] => Table::all(&engine)?,
            names => names.iter().map(|name| Table::find(&engine, name)).collect::<Result<_>>()?,
        };
        let bar = match io::stdout().is_terminal() {
            true => ProgressBar::hidden(),
            false => progress::bar("exporting", tables.iter().map(|it| it.map.len() as u64).sum()),
        };
        out.json(&Line::Begin(Begin { version: VERSION }))?;
        for table in &tables {
            out.json(&Line::Define((&table.info).into()))?;
            for entry in table.entries(&engine)? {
                let (key, value) = entry?;
                let deadline = clock.deadline(table, &key)?;
                out.json(&Line::Entry(Entry::new(table, &key, &value, deadline)))?;
                bar.inc(1);
            }
        }
        out.json(&Line::End(End {}))
    }
}
