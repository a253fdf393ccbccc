//! pinslot with its default configuration, but for what the row's setup says.

use std::path::Path;

use anyhow::Result;
use pinslot::{Batch, BytesMap, Config, Durability, Engine, FixedMap, FixedTree, SyncMethod};

use super::version::crate_version;
use crate::data::{Entry, Key};
use crate::setup::{Kind, Setup};
use crate::store::{BATCHED_INTERVAL, BATCHED_WRITES, Counters, Lookup, Store, Visit};
use crate::worker::{Assignment, serve};

type Value = [u8; Setup::FIXED_VALUE_BYTES];
type WideTree = FixedTree<[u8; Setup::WIDE_KEY_BYTES], [u8; Setup::WIDE_VALUE_BYTES]>;

/// A batch holds 8 MiB of slots at most, and there is no other way to remove several keys at once.
const REMOVALS_PER_BATCH: usize = 32_768;

pub fn serve_kind(assignment: &Assignment) -> Result<()> {
    match assignment.setup.kind {
        Kind::Map => serve::<Pinslot<FixedMap<[u8; 8], Value>>>(assignment),
        Kind::Tree | Kind::AtomicTree => serve::<Pinslot<FixedTree<[u8; 8], Value>>>(assignment),
        Kind::WideTree => serve::<Pinslot<WideTree>>(assignment),
        Kind::Bytes => serve::<Pinslot<BytesMap>>(assignment),
    }
}

pub fn counters(engine: &Engine) -> Counters {
    let mut total = Counters::default();
    for shard in &engine.stats().shards {
        total.shards += 1;
        total.writes += shard.writes;
        total.syncs += shard.syncs;
        total.checkpoints += shard.checkpoints;
        total.bytes_written += shard.bytes_written;
        total.index_bytes += shard.index_bytes;
        total.replayed_records += shard.replayed_records;
    }
    total
}

struct Pinslot<C> {
    engine: Engine,
    collection: C,
}

#[inline]
fn fixed<const BYTES: usize>(value: &[u8]) -> &[u8; BYTES] {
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
            if setup.dsync {
                config = config.sync_method(SyncMethod::Dsync);
            }
            if let Some(shards) = setup.shards {
                config = config.shards(shards);
            }
            let engine = Engine::open(dir, config)?;
            Ok(Self { collection: engine.$open("bench")?, engine })
        }

        fn describe(&self) -> String {
            let (version, shards) = (crate_version("pinslot"), self.engine.stats().shards);
            let io = if shards[0].io.direct { "direct" } else { "buffered" };
            format!("{version}: its defaults, which here are {} shards and {io} I/O", shards.len())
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
            Some(counters(&self.engine))
        }

        fn close(self) -> Result<()> {
            drop(self.collection);
            Ok(self.engine.close()?)
        }
    };
}

impl Store for Pinslot<FixedMap<[u8; 8], Value>> {
    point_operations!(fixed_map, Key::array, fixed);
}

impl Store for Pinslot<BytesMap> {
    point_operations!(bytes_map, Key::bytes, variable);
}

impl<const K: usize, const V: usize> Store for Pinslot<FixedTree<[u8; K], [u8; V]>> {
    point_operations!(fixed_tree, Key::array::<K>, fixed::<V>);

    fn scan(&self, starts: &[Key], limit: usize, mut visit: impl Visit) -> Result<()> {
        for start in starts {
            for entry in self.collection.range(*start.array::<K>()..).take(limit) {
                let (key, value) = entry?;
                visit(start, &key, &value)?;
            }
        }
        Ok(())
    }

    fn remove_many(&self, keys: &[Key]) -> Result<()> {
        keys.chunks(REMOVALS_PER_BATCH).try_for_each(|keys| {
            let mut batch = Batch::new();
            for key in keys {
                batch.delete(&self.collection, key.array());
            }
            Ok(self.engine.commit(batch)?)
        })
    }
}
