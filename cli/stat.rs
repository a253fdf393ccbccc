//! `pinslot stat`: what a store holds, and the space that it takes.

use std::path::PathBuf;

use pinslot::ShardStats;
use serde::Serialize;

use crate::failure::Result;
use crate::files::disk_bytes;
use crate::jsonl::Definition;
use crate::output::{Output, printable};
use crate::table::Table;
use crate::{store, units};

/// Show a store's collections and their sizes
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  pinslot stat store\n  pinslot stat store --json")]
pub struct Stat {
    /// The store
    dir: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Summary {
    shards: usize,
    disk_bytes: u64,
    index_bytes: u64,
    /// What the next writer will replay, because the last one did not close the store.
    journal_records: u64,
    collections: Vec<Listed>,
}

#[derive(Serialize)]
struct Listed {
    #[serde(flatten)]
    definition: Definition,
    entries: u64,
}

impl Stat {
    pub fn run(self, out: &mut Output) -> Result {
        let engine = store::read(&self.dir)?;
        // A follower that is taking a copy counts no entries, and would pass for an empty store.
        engine.snapshot()?;
        let (tables, shards) = (Table::all(&engine)?, engine.stats().shards);
        let total = |of: fn(&ShardStats) -> u64| shards.iter().map(of).sum();
        let list =
            |it: &Table| Listed { definition: (&it.info).into(), entries: it.map.len() as u64 };
        let summary = Summary {
            shards: shards.len(),
            disk_bytes: disk_bytes(&self.dir)?,
            index_bytes: total(|shard| shard.index_bytes),
            journal_records: total(|shard| shard.replayed_records),
            collections: tables.iter().map(list).collect(),
        };
        if self.json {
            return out.json(&summary);
        }
        writeln!(out, "shards   {}", summary.shards)?;
        writeln!(out, "on disk  {}", units::bytes(summary.disk_bytes))?;
        writeln!(out, "indexes  {} of memory", units::bytes(summary.index_bytes))?;
        writeln!(out, "journal  {} to replay", units::counted(summary.journal_records, "record"))?;

        let names: Vec<_> = tables.iter().map(|table| printable(&table.info.name)).collect();
        let width = names.iter().map(|name| name.chars().count()).fold(10, usize::max);
        writeln!(out, "\n{:<width$} {:>13}  type", "collection", "entries")?;
        for ((name, table), listed) in names.iter().zip(&tables).zip(&summary.collections) {
            let (entries, kind) = (units::count(listed.entries), printable(&table.info));
            writeln!(out, "{name:<width$} {entries:>13}  {kind}")?;
        }
        Ok(())
    }
}
