//! `pinslot scan`: a collection's entries, or a range of a tree's.

use std::ops::Bound;
use std::path::PathBuf;

use pinslot::{BytesTree, Engine};

use crate::deadline::Clock;
use crate::failure::{Exit, Result};
use crate::listing::{Listing, Style};
use crate::output::Output;
use crate::table::{Entries, Table};

const EXAMPLES: &str = "\
Examples:
  pinslot scan store balances --limit 20
  pinslot scan store by_time --from 1000 --to 2000 --reverse
  pinslot scan store orders --prefix 7 --json
  pinslot scan store sessions --time-left";

/// List a collection, one key and value a line, with a tab between them
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Scan {
    /// The store
    dir: PathBuf,
    /// The collection's name
    collection: String,
    /// Start at this key (trees only)
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    from: Option<String>,
    /// Stop before this key (trees only)
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    to: Option<String>,
    /// Only keys that start with these fields or bytes (trees only)
    #[arg(long, allow_hyphen_values = true, conflicts_with_all = ["from", "to"])]
    prefix: Option<String>,
    /// Go from the highest key down (trees only)
    #[arg(long)]
    reverse: bool,
    /// Stop after this many entries
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
    #[command(flatten)]
    style: Style,
}

impl Scan {
    pub fn run(self, out: &mut Output) -> Result {
        let (engine, clock) = Clock::read(&self.dir)?;
        let table = Table::find(&engine, &self.collection)?;
        let listing = Listing { style: &self.style, table: &table, clock, shows_keys: true };
        for entry in self.entries(&engine, &table)?.take(self.limit.unwrap_or(usize::MAX)) {
            let (key, value) = entry?;
            listing.print(&key, &value, out)?;
        }
        Ok(())
    }

    fn entries(&self, engine: &Engine, table: &Table) -> Result<Entries> {
        if let Self { from: None, to: None, prefix: None, reverse: false, .. } = self {
            return table.entries(engine);
        }
        if !table.info.ordered {
            return Err(Exit::Usage.because(format!(
                "{:?} is a map, which has no order; --from, --to, --prefix and --reverse need a tree",
                self.collection
            )));
        }
        let parse =
            |text: &Option<String>| text.as_ref().map(|it| table.keys.parse_prefix(it)).transpose();
        let tree: BytesTree = engine.untyped(&table.info)?;
        let entries = match parse(&self.prefix)? {
            Some(prefix) => tree.prefix(&prefix[..]),
            None => tree.range((
                parse(&self.from)?.map_or(Bound::Unbounded, Bound::Included),
                parse(&self.to)?.map_or(Bound::Unbounded, Bound::Excluded),
            )),
        };
        Ok(if self.reverse { Box::new(entries.rev()) } else { Box::new(entries) })
    }
}
