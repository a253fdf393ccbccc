//! `pinslot backup` and `salvage`: a new store from an old one, which is only read.

use std::fs;
use std::path::{Path, PathBuf};

use pinslot::{Engine, Loss};
use serde_json::json;

use crate::check::DamagedPlace;
use crate::failure::{Exit, Result};
use crate::jsonl::Entry;
use crate::output::{Output, printable};
use crate::store::{self, Table};
use crate::{interrupt, progress, space, units};

#[derive(clap::Args)]
struct Route {
    /// The store to read
    dir: PathBuf,
    /// Where the new store goes: an empty directory, or none yet
    destination: PathBuf,
}

impl Route {
    fn copy<T: Send + 'static>(
        &self,
        label: &str,
        work: impl FnOnce(&Path, &Path) -> pinslot::Result<T> + Send + 'static,
    ) -> Result<T> {
        interrupt::install()?;
        let (source, destination) = (self.dir.clone(), self.destination.clone());
        let shown = self.destination.display();
        store::existing_parent(&destination)?;
        if self.is_taken() {
            let refusal = format!("{shown} is not an empty directory; choose another destination");
            return Err(Exit::WouldOverwrite.because(refusal));
        }
        let _spinner = progress::spinner(label);
        let outcome = interrupt::abandonable(move || Ok(work(&source, &destination)?));
        outcome.flatten().map_err(|failure| match self.is_taken() {
            true => failure.and(format!("{shown} holds an unfinished copy, which will not open")),
            false => failure,
        })
    }

    fn is_taken(&self) -> bool {
        match fs::read_dir(&self.destination) {
            Ok(entries) => entries.flatten().any(|entry| entry.file_name() != "lost+found"),
            Err(_) => self.destination.exists() && !self.destination.is_dir(),
        }
    }
}

const BACKUP_EXAMPLES: &str = "\
Examples:
  pinslot backup store /backups/monday
  pinslot backup store wider-store --shards 16";

/// Copy a store, checking all of it on the way
#[derive(clap::Args)]
#[command(after_help = BACKUP_EXAMPLES)]
pub struct Backup {
    #[command(flatten)]
    route: Route,
    /// The copy's shard count [default: the same]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    shards: Option<u8>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

impl Backup {
    pub fn run(self, out: &mut Output) -> Result {
        let shards = self.shards.map(usize::from);
        let entries = self.route.copy("copying", move |source, destination| {
            let engine = Engine::open(source, store::config().read_only(true))?;
            engine.backup(destination, shards)?;
            let count = |info| Ok(engine.untyped::<pinslot::Unordered>(info)?.len() as u64);
            engine.collections()?.iter().map(count).sum()
        })?;
        let disk_bytes = space::disk_bytes(&self.route.destination)?;
        if self.json {
            return out.json(&json!({ "copied": entries, "disk_bytes": disk_bytes }));
        }
        let (entries, size) = (units::counted(entries, "entry"), units::bytes(disk_bytes));
        writeln!(out, "Copied {entries}. The backup takes {size}.")
    }
}

const SALVAGE_EXAMPLES: &str = "\
Examples:
  pinslot salvage store rescued
  pinslot salvage store rescued --json > losses.json
  jq -c '.losses[].doubtful[]' losses.json | pinslot import rescued";

/// Copy what is intact of a damaged store, and list what is not
#[derive(clap::Args)]
#[command(after_help = SALVAGE_EXAMPLES)]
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
