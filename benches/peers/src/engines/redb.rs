//! redb, with its default one-phase commit.

use std::path::Path;

use anyhow::Result;
use redb::{Database, Durability, ReadableDatabase, ReadableTable, Table, TableDefinition};

use super::version::crate_version;
use crate::data::{Entry, Key};
use crate::setup::Setup;
use crate::store::{Lookup, Store, Visit};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("bench");

pub struct Redb {
    db: Database,
    durability: Durability,
}

impl Redb {
    fn write(
        &self,
        change: impl FnOnce(&mut Table<&'static [u8], &'static [u8]>) -> Result<()>,
    ) -> Result<()> {
        let mut transaction = self.db.begin_write()?;
        transaction.set_durability(self.durability)?;
        change(&mut transaction.open_table(TABLE)?)?;
        Ok(transaction.commit()?)
    }
}

impl Store for Redb {
    fn open(dir: &Path, setup: &Setup) -> Result<Self> {
        let cache_bytes = setup.cache_bytes(2);
        let path = dir.join("bench.redb");
        let db = Database::builder().set_cache_size(cache_bytes as usize).create(path)?;
        let durability = if setup.batched { Durability::None } else { Durability::Immediate };
        Ok(Self { db, durability })
    }

    fn describe(&self) -> String {
        format!(
            "{}: `Durability::Immediate`. Batched: `Durability::None`, and `Immediate` commits \
             from another thread. Under a budget: half as cache",
            crate_version("redb")
        )
    }

    fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        keys.iter().try_for_each(|key| {
            visit(key, table.get(key.bytes())?.as_ref().map(|guard| guard.value()))
        })
    }

    fn scan(&self, starts: &[Key], limit: usize, mut visit: impl Visit) -> Result<()> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        for start in starts {
            for entry in table.range(start.bytes()..)?.take(limit) {
                let (key, value) = entry?;
                visit(start, key.value(), value.value())?;
            }
        }
        Ok(())
    }

    fn commit(&self, entries: &[Entry]) -> Result<()> {
        self.write(|table| {
            for (key, value) in entries {
                table.insert(key.bytes(), &value[..])?;
            }
            Ok(())
        })
    }

    fn remove_many(&self, keys: &[Key]) -> Result<()> {
        self.write(|table| {
            keys.iter().try_for_each(|key| Ok(table.remove(key.bytes()).map(drop)?))
        })
    }

    /// A durable commit, even an empty one, makes those before it durable.
    fn sync(&self) -> Result<()> {
        Ok(self.db.begin_write()?.commit()?)
    }
}
