//! pinslot with its default configuration, but for the row's durability and memory budget.

use std::path::Path;

use anyhow::Result;
use pinslot::{Batch, BytesMap, Config, Durability, Engine, Error, FixedMap, FixedTree};

use super::{crate_version, serve};
use crate::data::{self, Entry, Key};
use crate::store::{BATCHED_INTERVAL, BATCHED_WRITES, Counters, Kind, Lookup, Setup, Store, Visit};
use crate::worker::Assignment;

type Value = [u8; Setup::FIXED_VALUE_BYTES];

pub fn serve_kind(assignment: &Assignment) -> Result<()> {
    match assignment.setup.kind {
        Kind::Map => serve::<Pinslot<FixedMap<[u8; 8], Value>>>(assignment),
        Kind::Tree | Kind::AtomicTree => serve::<Pinslot<FixedTree<[u8; 8], Value>>>(assignment),
        Kind::Bytes => serve::<Pinslot<BytesMap>>(assignment),
    }
}

struct Pinslot<C> {
    engine: Engine,
    collection: C,
}

#[inline]
fn fixed(value: &[u8]) -> &Value {
    value.try_into().expect("the setup of a fixed collection has values of its size")
}

#[inline]
fn variable(value: &[u8]) -> &[u8] {
    value
}

/// The methods that read alike for every collection, given how it takes keys and values.
macro_rules! point_operations {
    ($open:ident, $key:path, $value:path) => {
        const SYNCS_ITSELF: bool = true;

        fn open(dir: &Path, setup: &Setup) -> Result<Self> {
            let mut config = Config::default();
            if setup.batched {
                let (interval, writes) = (BATCHED_INTERVAL, BATCHED_WRITES);
                config = config.durability(Durability::Batched { interval, writes });
            }
            if let Some(budget_bytes) = setup.budget_bytes {
                config = config.memory_budget(budget_bytes);
            }
            let engine = Engine::open(dir, config)?;
            Ok(Self { collection: engine.$open("bench")?, engine })
        }

        fn describe(&self) -> String {
            let (version, shards) = (crate_version("pinslot"), self.engine.stats().shards.len());
            format!("{version}: `{}`, {shards} shards, default settings", stringify!($open))
        }

        #[inline]
        fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
            keys.iter().try_for_each(|key| {
                visit(key, self.collection.get($key(key))?.as_ref().map(|value| &value[..]))
            })
        }

        fn get_many(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
            let values = self.collection.get_many(keys.iter().map($key))?;
            let mut found = keys.iter().zip(&values);
            found.try_for_each(|(key, value)| visit(key, value.as_ref().map(|value| &value[..])))
        }

        #[inline]
        fn put(&self, (key, value): &Entry) -> Result<()> {
            Ok(self.collection.put($key(key), $value(value))?)
        }

        fn put_many(&self, entries: &[Entry]) -> Result<()> {
            let pairs = entries.iter().map(|(key, value)| ($key(key), $value(value)));
            Ok(self.collection.put_many(pairs)?)
        }

        fn commit(&self, entries: &[Entry]) -> Result<()> {
            let mut batch = Batch::new();
            for (key, value) in entries {
                batch.put(&self.collection, $key(key), $value(value));
            }
            Ok(self.engine.commit(batch)?)
        }

        fn sync(&self) -> Result<()> {
            Ok(self.engine.flush()?)
        }

        fn counters(&self) -> Option<Counters> {
            let mut total = Counters::default();
            for shard in &self.engine.stats().shards {
                total.shards += 1;
                total.writes += shard.writes;
                total.syncs += shard.syncs;
                total.checkpoints += shard.checkpoints;
                total.bytes_written += shard.bytes_written;
                total.index_bytes += shard.index_bytes;
            }
            Some(total)
        }

        fn close(self) -> Result<()> {
            drop(self.collection);
            Ok(self.engine.close()?)
        }
    };
}

impl Store for Pinslot<FixedMap<[u8; 8], Value>> {
    point_operations!(fixed_map, Key::short, fixed);
}

impl Store for Pinslot<BytesMap> {
    point_operations!(bytes_map, Key::bytes, variable);
}

impl Store for Pinslot<FixedTree<[u8; 8], Value>> {
    point_operations!(fixed_tree, Key::short, fixed);

    fn scan(&self, from: &Key, limit: usize, mut visit: impl Visit) -> Result<()> {
        for entry in self.collection.range(*from.short()..).take(limit) {
            let (key, value) = entry?;
            visit(&key, &value)?;
        }
        Ok(())
    }

    fn transfer(&self, from: &Key, to: &Key) -> Result<()> {
        loop {
            let mut batch = Batch::new();
            for (key, amount) in [(from, -1), (to, 1)] {
                let old = self.collection.get(key.short())?;
                let (_, new) = data::credited(key, old.as_ref().map(|old| &old[..]), amount)?;
                batch.require(&self.collection, key.short(), old.as_ref());
                batch.put(&self.collection, key.short(), fixed(&new));
            }
            match self.engine.commit(batch) {
                Err(Error::ConditionFailed { .. }) => continue,
                outcome => return Ok(outcome?),
            }
        }
    }
}
