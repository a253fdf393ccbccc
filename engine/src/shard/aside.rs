//! The writes that have left the line to wait for the disk.
//!
//! Only writes to other keys may pass one. So these writes have no key in common with each other,
//! or with anything that has begun since, and the order in which they finish makes no difference.

use hashbrown::HashTable;

use crate::ids::{CollectionId, KeyHash};
use crate::link::ops::{OpCursor, Ops};

/// Two keys with one hash count as one key, which costs only a needless wait.
type Key = (CollectionId, KeyHash);

#[derive(Default)]
pub struct Aside(HashTable<Key>);

impl Aside {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn shares_a_key_with(&self, ops: &Ops) -> bool {
        !self.is_empty() && keys(ops).any(|key| self.0.find(key.1.0, |it| *it == key).is_some())
    }

    pub fn add(&mut self, ops: &Ops) {
        for key in keys(ops) {
            self.0.entry(key.1.0, |it| *it == key, |it| it.1.0).or_insert(key);
        }
    }

    pub fn remove(&mut self, ops: &Ops) {
        for key in keys(ops) {
            if let Ok(entry) = self.0.find_entry(key.1.0, |it| *it == key) {
                entry.remove();
            }
        }
    }
}

fn keys(ops: &Ops) -> impl Iterator<Item = Key> {
    let mut cursor = OpCursor::default();
    std::iter::from_fn(move || ops.skim(&mut cursor))
}
