//! `pinslot salvage`: a copy of what is intact, and an account of what is not.

use pinslot::{Engine, Loss};
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::Route;
use crate::damage::DamagedPlace;
use crate::deadline::Deadline;
use crate::failure::{Exit, Result};
use crate::jsonl::Entry;
use crate::output::{Output, printable};
use crate::table::Table;
use crate::{store, units};

const EXAMPLES: &str = "\
Examples:
  pinslot salvage store rescued
  pinslot salvage store rescued --json > losses.json
  jq -c '.losses[].doubtful[]' losses.json | pinslot import rescued";

/// Copy what is intact of a damaged store, and list what is not
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Salvage {
    #[command(flatten)]
    route: Route,
    /// Print the report as JSON, with the entries that were left out as doubtful
    #[arg(long)]
    json: bool,
}

impl Salvage {
    pub fn run(self, out: &mut Output) -> Result {
        let saved = self.route.copy("salvaging", |source, destination| {
            Engine::salvage(source, destination, store::config())
        })?;
        // Only the new store can say what types the lost keys have.
        let tables = match saved.losses.is_empty() {
            true => Vec::new(),
            false => Table::all(&store::read(&self.route.destination)?)?,
        };
        let table_of = |loss: &Loss| {
            tables.iter().find(|table| Some(&table.info.name) == loss.collection.as_ref())
        };
        if self.json {
            let losses = saved.losses.iter().map(|it| LossReport::new(it, table_of(it))).collect();
            out.json(&Report { copied: saved.copied, losses })?;
        } else {
            saved.losses.iter().try_for_each(|loss| print_loss(loss, table_of(loss), out))?;
            writeln!(out, "Copied {}.", units::counted(saved.copied, "entry"))?;
        }
        match saved.losses.len() as u64 {
            0 => Ok(()),
            places => Err(Exit::Damaged.because(format!(
                "{} is ready to use, without what was in {}",
                self.route.destination.display(),
                units::counted(places, "damaged place")
            ))),
        }
    }
}

/// This is not built with `json!`, which would sort the fields of the values in it.
#[derive(Serialize)]
struct Report<'a> {
    copied: u64,
    losses: Vec<LossReport<'a>>,
}

#[derive(Serialize)]
struct LossReport<'a> {
    collection: Option<&'a str>,
    damage: serde_json::Value,
    doubtful: Vec<Entry>,
    key: Option<Box<RawValue>>,
}

impl<'a> LossReport<'a> {
    fn new(loss: &'a Loss, table: Option<&Table>) -> Self {
        let doubtful = table.iter().flat_map(|table| {
            loss.doubtful.iter().map(|(key, stored)| doubtful_entry(table, key, stored))
        });
        Self {
            collection: loss.collection.as_deref(),
            damage: json!(DamagedPlace::from(&loss.damage)),
            doubtful: doubtful.collect(),
            key: table.zip(loss.key.as_ref()).map(|(table, key)| table.keys.to_json(key)),
        }
    }
}

fn doubtful_entry(table: &Table, key: &[u8], stored: &[u8]) -> Entry {
    let (value, deadline) = match table.info.expiring {
        true => Deadline::split_off(stored),
        false => (stored, Deadline::NEVER),
    };
    Entry::new(table, key, value, deadline)
}

fn print_loss(loss: &Loss, table: Option<&Table>, out: &mut Output) -> Result {
    writeln!(out, "{}", printable(&loss.damage))?;
    let Some(table) = table else {
        return writeln!(out, "  Keys of any collection may be missing, or have older values.");
    };
    let name = printable(&table.info.name);
    match &loss.key {
        Some(key) => writeln!(out, "  Key {} of {name} is lost.", table.keys.to_text(key))?,
        None => writeln!(out, "  Keys of {name} may be missing.")?,
    }
    if !loss.doubtful.is_empty() {
        let entries = units::counted(loss.doubtful.len() as u64, "entry");
        writeln!(
            out,
            "  Left out as whole but perhaps not the latest: {entries}. --json lists them."
        )?;
    }
    Ok(())
}
