//! Sets of entries, on all shards, that follow from a number. No two rounds share a key.

use std::collections::BTreeMap;

use pinslot::{Engine, Error, Result};

const KEYS: u8 = 60;

pub type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

/// One value is large, and the rest are of several size classes.
pub fn entries(round: u64) -> Entries {
    let mut dice = fastrand::Rng::with_seed(round);
    let entry = |key| {
        let mut value = vec![0; if key == 0 { 31_000 } else { [8, 60, 700][dice.usize(..3)] }];
        dice.fill(&mut value);
        ([&round.to_be_bytes()[..], &[key]].concat(), value)
    };
    (0..KEYS).map(entry).collect()
}

pub fn is_part_of(held: &Entries, round: u64) -> bool {
    let entries = entries(round);
    held.iter().all(|(key, value)| entries.get(key) == Some(value))
}

/// What a collection holds, which is nothing if it does not exist.
pub fn held(engine: &Engine, name: &str) -> Result<Entries> {
    let options = pinslot::CollectionOptions::default().create(false);
    let tree: pinslot::BytesTree = match engine.collection(name, options) {
        Err(Error::NoSuchCollection(_)) => return Ok(Entries::new()),
        opened => opened?,
    };
    tree.iter().map(|entry| entry.map(|(key, value)| (key.to_vec(), value.to_vec()))).collect()
}
