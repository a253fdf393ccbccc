//! `pinslot get`, `put` and `delete`: one key at a time.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use pinslot::{CollectionInfo, Engine};

use crate::failure::{Exit, Failure, Result};
use crate::jsonl::Entry;
use crate::notation::{Notation, VALUE_BYTES_MAX};
use crate::output::Output;
use crate::table::Table;
use crate::{files, store};

#[derive(clap::Args)]
struct Place {
    /// The store
    dir: PathBuf,
    /// The collection's name
    collection: String,
    /// In the collection's key type: 7, or 7,-1 for a tuple; bytes as text, or as 0x and hex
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
  pinslot get store blobs logo --raw > logo.png";

/// Print a key's value
#[derive(clap::Args)]
#[command(after_help = GET_EXAMPLES)]
pub struct Get {
    #[command(flatten)]
    place: Place,
    /// Print the entry as a line of an export
    #[arg(long)]
    json: bool,
    /// Write the value's stored bytes and nothing else, to a file or a pipe
    #[arg(long, conflicts_with = "json")]
    raw: bool,
}

impl Get {
    pub fn run(self, out: &mut Output) -> Result {
        if self.raw && io::stdout().is_terminal() {
            return Err(Exit::Usage.because("--raw does not write to a terminal; redirect it"));
        }
        let (table, key) = self.place.resolve(&store::read(&self.place.dir)?)?;
        let value = table.map.get(&key)?.ok_or_else(|| self.place.absent())?;
        match self {
            Self { raw: true, .. } => out.bytes(&value),
            Self { json: true, .. } => out.json(&Entry::new(&table, &key, &value)),
            _ => writeln!(out, "{}", table.values.to_text(&value)),
        }
    }
}

const PUT_EXAMPLES: &str = "\
Examples:
  pinslot put store balances 7 -250
  pinslot put store blobs logo --file logo.png
  pinslot put new-store notes greeting 'hello, world' --create";

/// Set a key's value, durably
#[derive(clap::Args)]
#[command(after_help = PUT_EXAMPLES)]
pub struct Put {
    #[command(flatten)]
    place: Place,
    /// In the collection's value type; a struct as 0x and its bytes in hex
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
                info
            }
            found => found?.info,
        };
        let key = Notation::of_keys(&info).parse_text(key_text)?;
        let value = match contents {
            Some(bytes) => Notation::of_values(&info).accept(bytes)?,
            None => Notation::of_values(&info).parse_text(&self.value.unwrap_or_default())?,
        };
        // Only now, so that a bad key or value creates nothing.
        let engine = engine.or_else(|_| store::create(dir, None))?;
        let map = Table::new(&engine, info)?.map;
        if !self.if_absent {
            map.put(&key, &value)?;
        } else if !map.insert(&key, &value)? {
            return Err(Exit::WouldOverwrite.because(format!("key {key_text} already has a value")));
        }
        Ok(engine.close()?)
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
