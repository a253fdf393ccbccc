//! `pinslot stat` and `shrink`: what a store holds, and the space that it takes.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pinslot::{Engine, ShardStats};
use serde::Serialize;
use serde_json::json;

use crate::failure::{Failure, Result};
use crate::jsonl::Definition;
use crate::output::{Output, printable};
use crate::store::{self, Table};
use crate::{interrupt, progress, units};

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

/// Return a store's unused space to the file system, as after a mass deletion
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  pinslot shrink store")]
pub struct Shrink {
    /// The store
    dir: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

impl Shrink {
    pub fn run(self, out: &mut Output) -> Result {
        interrupt::install()?;
        let before = disk_bytes(&self.dir)?;
        let (spinner, dir) = (progress::spinner("shrinking"), self.dir.clone());
        interrupt::abandonable(move || {
            let engine = Engine::open(dir, store::config())?;
            engine.shrink().and_then(|()| engine.close())
        })
        .map_err(|failure| failure.and("no data is lost, and shrink can be run again"))??;
        drop(spinner);
        let after = disk_bytes(&self.dir)?;
        if self.json {
            return out.json(&json!({ "disk_bytes_before": before, "disk_bytes_after": after }));
        }
        writeln!(
            out,
            "The store took {}, and now takes {}.",
            units::bytes(before),
            units::bytes(after)
        )
    }
}

/// The blocks of its files, which leaves out their holes.
pub fn disk_bytes(directory: &Path) -> Result<u64> {
    let file_bytes = |entry: io::Result<fs::DirEntry>| Ok(entry?.metadata()?.blocks() * 512);
    let total = fs::read_dir(directory).and_then(|entries| entries.map(file_bytes).sum());
    total.map_err(Failure::io("list", directory))
}
