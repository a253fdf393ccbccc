//! Opening a store, or making one.

use std::path::Path;

use pinslot::{Config, Engine, Pinning};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::failure::Result;
use crate::{files, progress};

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
    open(directory, creating(directory, shards)?)
}

/// A [`config`] that makes a store at `directory` if there is none.
pub fn creating(directory: &Path, shards: Option<u8>) -> Result<Config> {
    files::existing_parent(directory)?;
    Ok(shards.into_iter().fold(config().create(true), |config, count| config.shards(count.into())))
}
