//! `pinslot backup`: a checked copy of a store, with any shard count.

use pinslot::Engine;
use serde_json::json;

use super::Route;
use crate::failure::Result;
use crate::output::Output;
use crate::{files, store, units};

const EXAMPLES: &str = "\
Examples:
  pinslot backup store /backups/monday
  pinslot backup store wider-store --shards 16";

/// Copy a store, checking all of it on the way
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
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
        let disk_bytes = files::disk_bytes(&self.route.destination)?;
        if self.json {
            return out.json(&json!({ "copied": entries, "disk_bytes": disk_bytes }));
        }
        let (entries, size) = (units::counted(entries, "entry"), units::bytes(disk_bytes));
        writeln!(out, "Copied {entries}. The backup takes {size}.")
    }
}
