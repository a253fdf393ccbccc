//! fjall, sized as the docs of its builder and of its keyspace options advise.

use std::path::Path;

use anyhow::Result;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};

use super::crate_version;
use crate::data::{Entry, Key};
use crate::store::{Lookup, MIB, Setup, Store, Visit};

pub struct Fjall {
    keyspace: Keyspace,
    db: Database,
    setup: Setup,
}

fn memtable_bytes(setup: &Setup) -> u64 {
    setup.budget_bytes.map_or(64 * MIB, |budget| budget / 8)
}

impl Store for Fjall {
    fn open(dir: &Path, setup: &Setup) -> Result<Self> {
        let builder = Database::builder(dir).cache_size(setup.cache_bytes(4));
        let db = builder.manual_journal_persist(true).open()?;
        let keyspace = db.keyspace("bench", || {
            KeyspaceCreateOptions::default()
                .manual_journal_persist(true)
                .max_memtable_size(memtable_bytes(setup))
                .expect_point_read_hits(true)
                .with_kv_separation(setup.holds_blobs().then(KvSeparationOptions::default))
        })?;
        Ok(Self { keyspace, db, setup: *setup })
    }

    fn describe(&self) -> String {
        format!(
            "{}: {} MiB cache, {} MiB memtables, `expect_point_read_hits`, no compression, \
             `SyncData` {}{}",
            crate_version("fjall"),
            self.db.cache_capacity() / MIB,
            memtable_bytes(&self.setup) / MIB,
            if self.setup.batched { "from another thread" } else { "with each batch" },
            if self.setup.holds_blobs() { ", key-value separation" } else { "" },
        )
    }

    fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        keys.iter().try_for_each(|key| visit(key, self.keyspace.get(key.bytes())?.as_deref()))
    }

    fn scan(&self, from: &Key, limit: usize, mut visit: impl Visit) -> Result<()> {
        for entry in self.keyspace.range(from.bytes()..).take(limit) {
            let (key, value) = entry.into_inner()?;
            visit(&key, &value)?;
        }
        Ok(())
    }

    fn commit(&self, entries: &[Entry]) -> Result<()> {
        let mut batch = self.db.batch();
        for (key, value) in entries {
            batch.insert(&self.keyspace, key.bytes(), &value[..]);
        }
        Ok(batch.durability((!self.setup.batched).then_some(PersistMode::SyncData)).commit()?)
    }

    fn put(&self, entry @ (key, value): &Entry) -> Result<()> {
        match self.setup.batched {
            true => Ok(self.keyspace.insert(key.bytes(), &value[..])?),
            false => self.commit(std::slice::from_ref(entry)),
        }
    }

    fn sync(&self) -> Result<()> {
        Ok(self.db.persist(PersistMode::SyncData)?)
    }

    fn settle(&self) -> Result<()> {
        Ok(self.keyspace.rotate_memtable_and_wait()?)
    }
}
