//! `pinslot salvage`: a copy of what is intact, and an account of what is not.

use pinslot::{Engine, Loss};
use serde_json::json;

use super::Route;
use crate::damage::DamagedPlace;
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
            let losses: Vec<_> =
                saved.losses.iter().map(|it| loss_json(it, table_of(it))).collect();
            out.json(&json!({ "copied": saved.copied, "losses": losses }))?;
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

fn loss_json(loss: &Loss, table: Option<&Table>) -> serde_json::Value {
    let doubtful = table
        .iter()
        .flat_map(|table| loss.doubtful.iter().map(|(key, value)| Entry::new(table, key, value)));
    json!({
        "damage": DamagedPlace::from(&loss.damage),
        "collection": loss.collection,
        "key": table.zip(loss.key.as_ref()).map(|(table, key)| table.keys.to_json(key)),
        "doubtful": doubtful.collect::<Vec<_>>(),
    })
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
