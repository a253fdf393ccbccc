//! `pinslot shrink`: gives a store's unused space back.

use std::path::PathBuf;

use pinslot::Engine;
use serde_json::json;

use crate::failure::Result;
use crate::files::disk_bytes;
use crate::output::Output;
use crate::{interrupt, progress, store, units};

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
