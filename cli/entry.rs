//! `pinslot get`, `put` and `delete`: one key at a time.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use pinslot::{CollectionInfo, Engine};

use crate::deadline::Clock;
use crate::failure::{Exit, Failure, Result};
use crate::listing::{Listing, Style};
use crate::notation::{Notation, VALUE_BYTES_MAX};
use crate::output::{self, Output};
use crate::table::Table;
use crate::{files, store};

#[derive(clap::Args)]
struct Place {
    /// The store
    dir: PathBuf,
    /// The collection's name
    collection: String,
    /// In the collection's key type: 7, ann, or ann,-1 for a tuple; bytes as text, or as 0x and hex
    #[arg(allow_negative_numbers = true)]
    key: String,
}

impl Place {
    fn resolve(&self, engine: &Engine) -> Result<(Table, Vec<u8>)> {
        let table = Table::find(engine, &self.collection)?;
        let key = table.keys.parse_text(&self.key)?;
        Ok((table, key))
    }

    fn absent(&self) -> Failure {
        Exit::NoSuchKey.because(format!("there is no key {} in {:?}", self.key, self.collection))
    }
}

const GET_EXAMPLES: &str = "\
Examples:
  pinslot get store balances 7
  pinslot get store orders 7,1001 --json
  pinslot get store sessions ann --time-left
  pinslot get store blobs logo --raw > logo.png";

/// Print a key's value
#[derive(clap::Args)]
#[command(after_help = GET_EXAMPLES)]
pub struct Get {
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    style: Style,
    /// Write the value's stored bytes and nothing else, to a file or a pipe
    #[arg(long, conflicts_with_all = ["json", "time_left"])]
    raw: bool,
}

impl Get {
    pub fn run(self, out: &mut Output) -> Result {
        if self.raw && io::stdout().is_terminal() {
            return Err(Exit::Usage.because("--raw does not write to a terminal; redirect it"));
        }
        let (engine, clock) = Clock::read(&self.place.dir)?;
        let (table, key) = self.place.resolve(&engine)?;
        let value = table.map.get(&key)?.ok_or_else(|| self.place.absent())?;
        if self.raw {
            return out.bytes(&value);
        }
        // Whoever edits this text and puts it back would change more than they meant to.
        if self.style.is_text() && table.values.is_approximate(&value) {
            output::note("JSON cannot express this value exactly; --json gives its stored bytes");
        }
        let listing = Listing { style: &self.style, table: &table, clock, shows_keys: false };
        listing.print(&key, &value, out)
    }
}

const PUT_EXAMPLES: &str = "\
Examples:
  pinslot put store balances 7 -250
  pinslot put store users ann '{\"email\":\"ann@example.com\"}'
  pinslot put store sessions ann laptop --ttl 30m
  pinslot put store blobs logo --file logo.png
  pinslot put new-store notes greeting 'hello, world' --create";

/// Set a key's value, durably
#[derive(clap::Args)]
#[command(after_help = PUT_EXAMPLES)]
pub struct Put {
    #[command(flatten)]
    place: Place,
    /// In the collection's value type; JSON for a Serde type or recorded fields; any other struct
    /// as 0x and its bytes in hex
    #[arg(allow_negative_numbers = true, required_unless_present = "file")]
    value: Option<String>,
    /// Take the value's stored bytes from a file
    #[arg(long, conflicts_with = "value")]
    file: Option<PathBuf>,
    /// Fail rather than replace a value
    #[arg(long)]
    if_absent: bool,
    /// Make the store if there is none, and the collection as a tree of byte strings
    #[arg(long)]
    create: bool,
    /// Have the entry expire after this long, such as 90s, 12h or 7d; a collection that --create
    /// makes is then an expiring one
    #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
    ttl: Option<Duration>,
}

/// Zero means "never" to some tools and "at once" to others, so it is not taken for either.
fn parse_ttl(text: &str) -> std::result::Result<Duration, String> {
    // With more, the parser can be brought to the very end of its range, where it panics.
    if text.len() > 24 {
        return Err("it takes at most 24 characters".into());
    }
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => {
            Err("it has to be more than zero; without --ttl it never expires".into())
        }
        parsed => parsed.map_err(output::printable),
    }
}

impl Put {
    pub fn run(self) -> Result {
        let Place { dir, collection, key: key_text } = &self.place;
        let read_value = |path| files::read(path, "a value", VALUE_BYTES_MAX);
        let contents = self.file.as_deref().map(read_value).transpose()?;
        let engine = store::open(dir, store::config());
        let info = match engine.clone().and_then(|engine| Table::find(&engine, collection)) {
            Err(failure) if self.create && failure.exit == Exit::NotFound => {
                let mut info = CollectionInfo::new(collection, None);
                info.ordered = true;
                info.expiring = self.ttl.is_some();
                info
            }
            found => found?.info,
        };
        let (keys, values) = (Notation::of_keys(&info), Notation::of_values(&info));
        let key = keys.check(keys.parse_text(key_text)?)?;
        let value = values.check(match contents {
            Some(bytes) => bytes,
            None => values.parse_text(self.value.as_deref().unwrap_or_default())?,
        })?;
        // Only now, so that a bad key or value creates nothing.
        let engine = engine.or_else(|_| store::create(dir, None))?;
        if !self.write(&Table::new(&engine, info)?, &key, &value)? {
            return Err(Exit::WouldOverwrite.because(format!("key {key_text} already has a value")));
        }
        Ok(engine.close()?)
    }

    /// Says whether it did.
    fn write(&self, table: &Table, key: &[u8], value: &[u8]) -> Result<bool> {
        match self.ttl {
            None if self.if_absent => return Ok(table.map.insert(key, value)?),
            None => table.map.put(key, value)?,
            Some(ttl) => {
                table.check_expiring()?;
                // The store is locked, so no other write can come between these two steps.
                if self.if_absent && table.map.contains(key)? {
                    return Ok(false);
                }
                table.map.put_for(key, value, ttl)?;
            }
        }
        Ok(true)
    }
}

/// Remove a key, durably
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  pinslot delete store balances 7")]
pub struct Delete {
    #[command(flatten)]
    place: Place,
}

impl Delete {
    pub fn run(self) -> Result {
        let engine = store::open(&self.place.dir, store::config())?;
        let (table, key) = self.place.resolve(&engine)?;
        // `take` would read the value, and a damaged one must be removable.
        if !table.map.contains(&key)? {
            return Err(self.place.absent());
        }
        table.map.delete(&key)?;
        Ok(engine.close()?)
    }
}
