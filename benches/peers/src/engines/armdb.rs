//! armdb: `FixedMap` and `FixedTree` on its slot files, and `VarMap` on its log.
//!
//! Its crash-atomic transactions take only collections that a `Db` manages, so the atomic rows use
//! a `ZeroTree`, the managed form of `FixedTree`.

use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use armdb::armour::Db;
use armdb::{
    CacheConfig, CollectionMeta, Compactor, Config, FixedConfig, FixedMap, FixedTree, NoHook,
    TtlHook, VarMap, ZeroTree,
};
use armour_core::GetType;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::version::crate_version;
use crate::data::{Entry, Key};
use crate::setup::{Kind, Setup};
use crate::store::{BATCHED_INTERVAL, BATCHED_WRITES, Lookup, Store, Unsupported, Visit};
use crate::system;
use crate::worker::{Assignment, serve};

const VALUE_BYTES: usize = Setup::FIXED_VALUE_BYTES;

type WideTree = FixedTree<[u8; Setup::WIDE_KEY_BYTES], { Setup::WIDE_VALUE_BYTES }>;

const NO_BATCH: Unsupported =
    Unsupported("only collections opened through a `Db` take crash-atomic batches");

pub fn serve_kind(assignment: &Assignment) -> Result<()> {
    match assignment.setup.kind {
        Kind::Map => serve::<Fixed<FixedMap<[u8; 8], VALUE_BYTES>>>(assignment),
        Kind::Tree => serve::<Fixed<FixedTree<[u8; 8], VALUE_BYTES>>>(assignment),
        Kind::AtomicTree => serve::<Managed>(assignment),
        Kind::WideTree => serve::<Fixed<WideTree>>(assignment),
        Kind::Bytes => serve::<Variable>(assignment),
    }
}

/// A shard a core, as its tuning guide says, and no fewer than its durable preset has.
fn shards() -> usize {
    system::cores().clamp(4, 64)
}

fn describe() -> String {
    format!(
        "{}: {} shards. `FixedMap` and `FixedTree` with the balanced preset and a `flush` after \
         each put or group; `ZeroTree` and `db.tx().durable()` for atomic rows. Batched: its own \
         sync limits. Under a budget: `VarMap` with the small-values preset (large-values for \
         blobs), direct I/O, an eighth as cache, `sync_batch_size` 1, compaction every 60 s",
        crate_version("armdb"),
        shards()
    )
}

/// `enable_fsync` would sync every write of a group, so durable rows ask for each sync themselves.
pub fn fixed_config(setup: &Setup) -> FixedConfig {
    let (interval, writes) = match setup.batched {
        true => (BATCHED_INTERVAL, BATCHED_WRITES),
        false => (Duration::MAX, u32::MAX),
    };
    let config = FixedConfig::balanced().shard_count(shards()).reversed(false);
    config.sync_interval(interval).sync_batch_size(writes).build()
}

struct Fixed<C> {
    collection: C,
    batched: bool,
}

/// The methods that read alike for the map and the tree, which share no trait.
macro_rules! point_operations {
    ($collection:ty) => {
        const SYNCS_ITSELF: bool = true;

        fn open(dir: &Path, setup: &Setup) -> Result<Self> {
            let collection = <$collection>::open(dir, fixed_config(setup))?;
            Ok(Self { collection, batched: setup.batched })
        }

        fn describe(&self) -> String {
            describe()
        }

        #[inline]
        fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
            keys.iter().try_for_each(|key| {
                visit(key, self.collection.get(key.array()).as_ref().map(|value| &value[..]))
            })
        }

        fn commit(&self, _: &[Entry]) -> Result<()> {
            Err(NO_BATCH.into())
        }

        fn put_many(&self, entries: &[Entry]) -> Result<()> {
            for (key, value) in entries {
                self.collection.put(key.array(), value[..].try_into()?)?;
            }
            if self.batched { Ok(()) } else { self.sync() }
        }

        fn sync(&self) -> Result<()> {
            Ok(self.collection.flush()?)
        }

        fn close(self) -> Result<()> {
            Ok(self.collection.close()?)
        }
    };
}

impl Store for Fixed<FixedMap<[u8; 8], VALUE_BYTES>> {
    point_operations!(FixedMap<[u8; 8], VALUE_BYTES>);
}

impl<const K: usize, const V: usize> Store for Fixed<FixedTree<[u8; K], V>> {
    point_operations!(FixedTree<[u8; K], V>);

    fn scan(&self, starts: &[Key], limit: usize, mut visit: impl Visit) -> Result<()> {
        starts.iter().try_for_each(|start| {
            let from = Bound::Included(start.array());
            let entries = self.collection.range_bounds(from, Bound::Unbounded);
            entries.take(limit).try_for_each(|(key, value)| visit(start, &key, &value))
        })
    }

    fn remove_many(&self, keys: &[Key]) -> Result<()> {
        for key in keys {
            self.collection.delete(key.array())?;
        }
        self.sync()
    }
}

#[derive(Clone, Copy, GetType, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Record {
    bytes: [u8; 32],
}

impl CollectionMeta for Record {
    type SelfId = [u8; 8];
    const NAME: &'static str = "bench";
}

type ManagedTree =
    ZeroTree<[u8; 8], VALUE_BYTES, Record, TtlHook<Record, NoHook>, armdb::durability::Fixed>;

struct Managed {
    tree: Arc<ManagedTree>,
    db: Db,
}

impl Store for Managed {
    fn open(dir: &Path, setup: &Setup) -> Result<Self> {
        let db = Db::open(dir)?;
        Ok(Self { tree: db.open_zero_tree_fixed(fixed_config(setup), NoHook, &[])?, db })
    }

    fn describe(&self) -> String {
        describe()
    }

    fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        keys.iter().try_for_each(|key| {
            visit(key, self.tree.get(key.array()).as_ref().map(Record::as_bytes))
        })
    }

    fn scan(&self, starts: &[Key], limit: usize, mut visit: impl Visit) -> Result<()> {
        starts.iter().try_for_each(|start| {
            let records = self.tree.range_bounds(Bound::Included(start.array()), Bound::Unbounded);
            records.take(limit).try_for_each(|(key, record)| visit(start, &key, &record.bytes))
        })
    }

    fn commit(&self, entries: &[Entry]) -> Result<()> {
        let mut transaction = self.db.tx();
        for (key, value) in entries {
            let record = Record { bytes: value[..].try_into()? };
            transaction = transaction.put(&self.tree, key.array(), &record)?;
        }
        Ok(transaction.durable().commit()?)
    }

    /// A load's groups are larger than a transaction may be.
    fn put_many(&self, entries: &[Entry]) -> Result<()> {
        for (key, value) in entries {
            self.tree.put(key.array(), &Record { bytes: value[..].try_into()? })?;
        }
        self.sync()
    }

    fn sync(&self) -> Result<()> {
        Ok(self.tree.flush()?)
    }
}

struct Variable {
    _compactor: Compactor,
    map: Arc<VarMap<[u8; 16]>>,
}

impl Store for Variable {
    fn open(dir: &Path, setup: &Setup) -> Result<Self> {
        anyhow::ensure!(!setup.batched, Unsupported("`VarMap` has no public call that syncs"));
        // Its index is in memory as well, and takes the rest of the budget.
        let max_size = setup.cache_bytes(8);
        let cache = CacheConfig { max_size, estimated_items: (max_size / 4096) as usize };
        let config = match setup.holds_blobs() {
            true => Config::large_values().shard_count(shards()).value_cache(cache).build(),
            false => Config::small_values().shard_count(shards()).block_cache(cache).build(),
        };
        let map = Arc::new(VarMap::open(dir, Config { sync_batch_size: 1, ..config })?);
        let compacted = Arc::clone(&map);
        let _compactor = Compactor::start(move || compacted.compact(), Duration::from_secs(60));
        Ok(Self { _compactor, map })
    }

    fn describe(&self) -> String {
        describe()
    }

    fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        keys.iter()
            .try_for_each(|key| visit(key, self.map.try_get(key.bytes().try_into()?)?.as_deref()))
    }

    fn commit(&self, _: &[Entry]) -> Result<()> {
        Err(NO_BATCH.into())
    }

    fn put(&self, (key, value): &Entry) -> Result<()> {
        self.map.put(key.bytes().try_into()?, value)?;
        Ok(())
    }

    /// An `atomic` block syncs once, at its end, so each shard's part goes into one.
    fn put_many(&self, entries: &[Entry]) -> Result<()> {
        let mut parts = vec![Vec::new(); shards()];
        for (key, value) in entries {
            let key: &[u8; 16] = key.bytes().try_into()?;
            parts[self.map.shard_for(key)].push((key, value));
        }
        for part in parts.iter().filter(|part| !part.is_empty()) {
            self.map.atomic(part[0].0, |shard| {
                part.iter().try_for_each(|(key, value)| shard.put(key, value).map(drop))
            })?;
        }
        Ok(())
    }

    /// Every write has been synced by the time it returns.
    fn sync(&self) -> Result<()> {
        Ok(())
    }
}
