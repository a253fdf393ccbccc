//! fjall, sized as the docs of its builder and of its keyspace options advise.

use std::path::Path;

use anyhow::Result;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};

use super::version::crate_version;
use crate::data::{Entry, Key};
use crate::setup::Setup;
use crate::store::{Lookup, Store, Visit};

pub struct Fjall {
    pub keyspace: Keyspace,
    pub db: Database,
    batched: bool,
}

impl Store for Fjall {
    fn open(dir: &Path, setup: &Setup) -> Result<Self> {
        let builder = Database::builder(dir).cache_size(setup.cache_bytes(4));
        let db = builder.manual_journal_persist(true).open()?;
        let keyspace = db.keyspace("bench", || {
            KeyspaceCreateOptions::default()
                .manual_journal_persist(true)
                .max_memtable_size(setup.memtable_bytes())
                .expect_point_read_hits(true)
                .with_kv_separation(setup.holds_blobs().then(KvSeparationOptions::default))
        })?;
        Ok(Self { keyspace, db, batched: setup.batched })
    }

    fn describe(&self) -> String {
        format!(
            "{}: 64 MiB memtables, `expect_point_read_hits`, no compression, `SyncData` with each \
             batch. Batched: `persist` from another thread. Under a budget: a quarter as cache, an \
             eighth a memtable, key-value separation for blobs",
            crate_version("fjall"),
        )
    }

    fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        keys.iter().try_for_each(|key| visit(key, self.keyspace.get(key.bytes())?.as_deref()))
    }

    fn scan(&self, starts: &[Key], limit: usize, mut visit: impl Visit) -> Result<()> {
        for start in starts {
            for entry in self.keyspace.range(start.bytes()..).take(limit) {
                let (key, value) = entry.into_inner()?;
                visit(start, &key, &value)?;
            }
        }
        Ok(())
    }

    fn commit(&self, entries: &[Entry]) -> Result<()> {
        let mut batch = self.db.batch();
        for (key, value) in entries {
            batch.insert(&self.keyspace, key.bytes(), &value[..]);
        }
        Ok(batch.durability((!self.batched).then_some(PersistMode::SyncData)).commit()?)
    }

    fn put(&self, entry @ (key, value): &Entry) -> Result<()> {
        match self.batched {
            true => Ok(self.keyspace.insert(key.bytes(), &value[..])?),
            false => self.commit(std::slice::from_ref(entry)),
        }
    }

    fn remove_many(&self, keys: &[Key]) -> Result<()> {
        let mut batch = self.db.batch();
        for key in keys {
            batch.remove(&self.keyspace, key.bytes());
        }
        Ok(batch.durability(Some(PersistMode::SyncData)).commit()?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.db.persist(PersistMode::SyncData)?)
    }

    fn settle(&self) -> Result<()> {
        Ok(self.keyspace.rotate_memtable_and_wait()?)
    }
}
