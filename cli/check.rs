//! `pinslot check`: reads all of a store, and succeeds only if it is intact.

use std::path::PathBuf;

use pinslot::{Damage, Engine, Error, Verification};
use serde_json::json;

use crate::damage::DamagedPlace;
use crate::failure::{Exit, Result};
use crate::output::{Output, printable};
use crate::{interrupt, progress, store, units};

const EXAMPLES: &str = "\
Examples:
  pinslot check store
  pinslot check store --json | jq .damage";

/// Read all of a store and check it; the exit status is 0 only if it is intact
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Check {
    /// The store
    dir: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(self, out: &mut Output) -> Result {
        interrupt::install()?;
        let (spinner, dir) = (progress::spinner("checking"), self.dir.clone());
        let outcome = interrupt::abandonable(|| {
            Engine::open(dir, store::config().read_only(true))?.verify(None)
        })?;
        drop(spinner);
        let (found, is_complete) = match outcome {
            Err(Error::Damaged(damage)) => {
                let mut found = Verification::default();
                found.damage.push(damage);
                (found, false)
            }
            other => (other?, true),
        };
        let printed = self.print(&found, is_complete, out);
        if found.is_intact() {
            return printed;
        }
        let extent = if is_complete { "" } else { ", perhaps in more places than this first one" };
        Err(Exit::Damaged.because(format!(
            "the store is damaged{extent}; restore a backup, or use `pinslot salvage` to copy \
             what is intact and list what is not"
        )))
    }

    fn print(&self, found: &Verification, is_complete: bool, out: &mut Output) -> Result {
        if self.json {
            let places = |all: &[Damage]| all.iter().map(DamagedPlace::from).collect::<Vec<_>>();
            return out.json(&json!({
                "intact": found.is_intact(),
                "complete": is_complete,
                "bytes_checked": found.bytes_checked,
                "damage": places(&found.damage),
                "bad_copies": places(&found.bad_copies),
            }));
        }
        for damage in &found.damage {
            writeln!(out, "{}", printable(damage))?;
        }
        for copy in &found.bad_copies {
            writeln!(out, "{}", printable(copy))?;
            writeln!(out, "  Its twin is good, so nothing is lost. The next writer mends it.")?;
        }
        if found.is_intact() {
            writeln!(out, "Intact: {} of data checked.", units::bytes(found.bytes_checked))?;
        }
        Ok(())
    }
}
