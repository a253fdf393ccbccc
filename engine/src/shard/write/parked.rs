//! The writes that have left the queue to wait for the disk.
//!
//! Only writes to other keys may pass one. So these writes have no key in common with each other,
//! or with anything that has begun since, and the order in which they finish makes no difference.

use std::collections::BTreeMap;

use hashbrown::HashTable;

use super::job::{Standing, WriteJob};
use crate::ids::{CollectionId, KeyHash};
use crate::link::ops::{OpCursor, Ops, Verb};
use crate::shard::io::LoadId;

/// Two keys with one hash count as one key, which costs only a needless wait.
type HashedKey = (CollectionId, KeyHash);

#[derive(Default)]
pub struct Parked {
    jobs: BTreeMap<LoadId, Vec<WriteJob>>,
    /// The keys of every job that has been parked, until it ends.
    keys: HashTable<HashedKey>,
}

impl Parked {
    /// Whether every job that was parked has ended.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Lets a job begin, unless it has to wait for an earlier write to one of its keys.
    #[inline]
    pub fn let_begin(&self, job: &mut WriteJob) -> bool {
        if job.standing == Standing::Waiting && !self.shares_a_key_with(&job.ops) {
            job.standing = Standing::Begun;
        }
        job.standing != Standing::Waiting
    }

    #[inline]
    fn shares_a_key_with(&self, ops: &Ops) -> bool {
        !self.is_empty()
            && (ops.starts_with(Verb::Clear)
                || keys(ops).any(|key| self.keys.find(key.1.0, |it| *it == key).is_some()))
    }

    pub fn park(&mut self, load: LoadId, mut job: WriteJob) {
        if std::mem::replace(&mut job.standing, Standing::HoldsKeys) == Standing::Begun {
            for key in keys(&job.ops) {
                self.keys.entry(key.1.0, |it| *it == key, |it| it.1.0).or_insert(key);
            }
        }
        self.jobs.entry(load).or_default().push(job);
    }

    /// The jobs that were waiting for `load`. They keep their keys.
    pub fn wake(&mut self, load: LoadId) -> Vec<WriteJob> {
        self.jobs.remove(&load).unwrap_or_default()
    }

    /// Call this for every job that ends.
    #[inline]
    pub fn release(&mut self, job: &WriteJob) {
        if job.standing == Standing::HoldsKeys {
            for key in keys(&job.ops) {
                if let Ok(entry) = self.keys.find_entry(key.1.0, |it| *it == key) {
                    entry.remove();
                }
            }
        }
    }

    pub fn release_spares(&mut self) {
        self.keys.shrink_to_fit(|key| key.1.0);
    }
}

fn keys(ops: &Ops) -> impl Iterator<Item = HashedKey> {
    let mut cursor = OpCursor::default();
    std::iter::from_fn(move || ops.skim(&mut cursor))
}
