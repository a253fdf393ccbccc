//! Opening a store, and its collections without knowing their types.

use std::path::Path;

use pinslot::{Bytes, BytesMap, CollectionInfo, Config, Engine, Ordered, Pinning};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::failure::{Exit, Failure, Result};
use crate::notation::Notation;
use crate::progress;

const NAMES_SHOWN_MAX: usize = 10;

/// Creates nothing. A tool is a guest on its machine, so it takes no core for itself.
pub fn config() -> Config {
    // The application that made a store may well have been allowed more files than a shell is.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    Config::default().create(false).pinning(Pinning::Off)
}

pub fn open(directory: &Path, config: Config) -> Result<Engine> {
    let _spinner = progress::spinner("opening the store");
    Ok(Engine::open(directory, config)?)
}

/// Changes no byte of the store.
pub fn read(directory: &Path) -> Result<Engine> {
    open(directory, config().read_only(true))
}

/// Opens the store, or makes one where there is none.
pub fn create(directory: &Path, shards: Option<u8>) -> Result<Engine> {
    existing_parent(directory)?;
    let config = shards.into_iter().fold(config(), |config, count| config.shards(count.into()));
    open(directory, config.create(true))
}

/// Where something new will go. A missing parent is far more often a slip than a wish.
pub fn existing_parent(path: &Path) -> Result<&Path> {
    let parent = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    parent.metadata().map_err(Failure::io("find the directory", parent))?;
    Ok(parent)
}

pub type Entries = Box<dyn Iterator<Item = pinslot::Result<(Bytes, Bytes)>>>;

/// A collection, and how to write its keys and values.
pub struct Table {
    pub info: CollectionInfo,
    pub map: BytesMap,
    pub keys: Notation,
    pub values: Notation,
}

impl Table {
    /// Creates the collection if need be.
    pub fn new(engine: &Engine, info: CollectionInfo) -> Result<Self> {
        let map = engine.untyped(&info)?;
        Ok(Self { keys: Notation::of_keys(&info), values: Notation::of_values(&info), info, map })
    }

    pub fn all(engine: &Engine) -> Result<Vec<Self>> {
        engine.collections()?.into_iter().map(|info| Self::new(engine, info)).collect()
    }

    pub fn find(engine: &Engine, name: &str) -> Result<Self> {
        let collections = engine.collections()?;
        if let Some(info) = collections.iter().find(|info| info.name == name) {
            return Self::new(engine, info.clone());
        }
        let mut names: Vec<_> = collections.iter().map(|info| format!("{:?}", info.name)).collect();
        if names.len() > NAMES_SHOWN_MAX {
            names.splice(NAMES_SHOWN_MAX.., ["and more".into()]);
        }
        let names = if names.is_empty() { "none".into() } else { names.join(", ") };
        Err(Exit::NotFound
            .because(format!("there is no collection {name:?}; the store has {names}")))
    }

    /// A tree's come in key order, and a map's in the order of its files, which is the fastest.
    pub fn entries(&self, engine: &Engine) -> Result<Entries> {
        let snapshot = engine.snapshot()?;
        Ok(match self.info.ordered {
            true => Box::new(snapshot.iter(&engine.untyped::<Ordered>(&self.info)?)),
            false => Box::new(snapshot.iter(&self.map)),
        })
    }
}
