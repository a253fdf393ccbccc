//! A store's collections, opened without knowing their types.

use pinslot::{Bytes, BytesMap, CollectionInfo, Engine, Ordered};

use crate::failure::{Exit, Result};
use crate::notation::Notation;

const NAMES_SHOWN_MAX: usize = 10;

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
        let map: BytesMap = engine.untyped(&info)?;
        // The store may know more than `info` says: that it is expiring, or its fields.
        let info = map.info();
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

    /// Fails unless its entries can have deadlines.
    pub fn check_expiring(&self) -> Result {
        if self.info.expiring {
            return Ok(());
        }
        Err(Exit::BadInput.because(format!(
            "the entries of {:?} cannot expire, since it was not created as an expiring collection",
            self.info.name
        )))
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
