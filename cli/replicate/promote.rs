//! `pinslot promote`: turns a follower's store into a leader's.

use std::path::PathBuf;

use pinslot::replication;

use crate::failure::Result;
use crate::{output, store};

const EXAMPLES: &str = "\
Stop `pinslot follow` first, and the old leader too: nothing here does.

Examples:
  pinslot promote copy";

/// Make a follower's store take writes, in a new epoch
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Promote {
    /// The follower's store
    dir: PathBuf,
}

impl Promote {
    pub fn run(self) -> Result {
        replication::promote(&self.dir, store::config())?.close()?;
        output::note(format_args!("{} now takes writes", self.dir.display()));
        Ok(())
    }
}
