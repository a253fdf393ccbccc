//! `pinslot import`: entries into a store, from JSON Lines or from an armdb directory.
//!
//! An import is not atomic. However it stops, what came before is durable and the message says so,
//! and since an entry that is already there is no conflict, it can simply be run again.

mod armdb;
mod lines;
mod loader;

use std::path::PathBuf;

use serde_json::json;

use self::lines::Lines;
use self::loader::{Loader, Tally};
use crate::deadline::Deadline;
use crate::failure::{Exit, Result};
use crate::jsonl::{Line, VERSION};
use crate::output::Output;
use crate::{interrupt, units};

const EXAMPLES: &str = r#"Examples:
  pinslot import store store.jsonl
  pinslot export store | pinslot import copy --shards 8
  echo '{"collection":"balances","key":7,"value":100}' | pinslot import store --overwrite
  pinslot import store --armdb data/counters --collection counters"#;

/// Load an export or an armdb directory into a store, making the store if there is none
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Import {
    /// The store
    dir: PathBuf,
    /// JSON Lines, in UTF-8 or UTF-16 [default: standard input]
    file: Option<PathBuf>,
    /// Replace the values and deadlines of keys that already have others
    #[arg(long)]
    overwrite: bool,
    /// The shard count, if the store is new [default: one for each usable core, or armdb's]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    shards: Option<u8>,
    /// Read this armdb FixedStore directory, without changing it
    #[arg(long, value_name = "PATH", conflicts_with = "file", requires = "collection")]
    armdb: Option<PathBuf>,
    /// The collection that armdb's entries go into
    #[arg(long, value_name = "NAME", requires = "armdb", conflicts_with = "file")]
    collection: Option<String>,
    /// Make that collection a tree rather than a map
    #[arg(long, requires = "armdb", conflicts_with = "file")]
    tree: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

impl Import {
    pub fn run(self, out: &mut Output) -> Result {
        match self.armdb.as_ref().zip(self.collection.as_ref()) {
            Some((path, name)) => self.load_armdb(armdb::Source::open(path)?, name, out),
            None => self.load_lines(Lines::open(self.file.as_deref())?, out),
        }
    }

    fn load_lines(&self, mut lines: Lines, out: &mut Output) -> Result {
        interrupt::install()?;
        let mut loader = Loader::new(&self.dir, self.shards, self.overwrite);
        let outcome = read_lines(&mut lines, &mut loader).map_err(|why| why.at(lines.place()));
        drop(lines);
        let tally = loader.finish(outcome)?;
        if self.json { out.json(&tally) } else { print(&tally, out) }
    }

    fn load_armdb(&self, source: armdb::Source, name: &str, out: &mut Output) -> Result {
        interrupt::install()?;
        let shards = self.shards.unwrap_or(source.shard_count());
        let mut loader = Loader::new(&self.dir, Some(shards), self.overwrite);
        let mut info = source.describe(name);
        info.ordered = self.tree;
        let mut flaws = armdb::Flaws::default();
        let outcome = loader.define(info).and_then(|()| {
            source.read(&mut flaws, |key, value| {
                loader.put(name, key.into(), value.into(), Deadline::NEVER)
            })
        });
        let tally = loader.finish(outcome)?;
        if self.json {
            out.json(&json!({ "import": tally, "armdb": flaws }))?;
        } else {
            flaws.print(out)?;
            print(&tally, out)?;
        }
        flaws.verdict()
    }
}

fn print(tally: &Tally, out: &mut Output) -> Result {
    writeln!(out, "Imported {tally}{}.", if tally.new_store { " into a new store" } else { "" })?;
    match tally.expired {
        0 => Ok(()),
        expired => writeln!(out, "Left out {} that had expired.", units::counted(expired, "entry")),
    }
}

fn read_lines(lines: &mut Lines, loader: &mut Loader) -> Result {
    let refuse = |problem: &str| Err(Exit::BadInput.because(problem));
    let (mut is_empty, mut awaits_end) = (true, false);
    while let Some(text) = lines.next()? {
        is_empty = false;
        match Line::parse(&text)? {
            Line::Begin(_) if awaits_end => {
                return refuse("the export before this one was cut short");
            }
            Line::Begin(begin) if begin.version != VERSION => {
                let found = begin.version;
                return refuse(&format!(
                    "this release reads exports of version {VERSION}, not {found}"
                ));
            }
            Line::Begin(_) => awaits_end = true,
            Line::End(_) => {
                // An export of a store without collections still makes one.
                loader.engine(true)?;
                awaits_end = false;
            }
            Line::Define(definition) => loader.define(definition.into())?,
            Line::Entry(entry) => {
                let table = loader.table(&entry.collection)?;
                let key = table.keys.parse_json(&entry.key)?;
                let value = table.values.parse_json(&entry.value)?;
                loader.put(&entry.collection, key, value, entry.expires)?;
            }
        }
    }
    match (is_empty, awaits_end) {
        // This is what a failed command at the head of a pipe looks like.
        (true, _) => refuse("there is nothing to import"),
        (_, true) => refuse(r#"the export was cut short: it lacks its last line, {"end":{}}"#),
        _ => Ok(()),
    }
}
