//! RocksDB, with the basic tuning that its wiki recommends to everyone.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamilyDescriptor, DB, DBCompressionType,
    DEFAULT_COLUMN_FAMILY_NAME, DataBlockIndexType, Options, WriteBatch, WriteOptions,
};

use super::version::crate_version;
use crate::data::{Entry, Key};
use crate::setup::{MIB, Setup};
use crate::store::{Lookup, Store, Visit};
use crate::system;

pub struct RocksDb {
    db: DB,
    write: WriteOptions,
}

impl RocksDb {
    /// The C interface does not tell the linked library's version, but its options file does.
    fn library_version(&self) -> Option<String> {
        let files = fs::read_dir(self.db.path()).ok()?.flatten();
        let mut files = files.filter(|file| file.file_name().to_string_lossy().contains("OPTIONS"));
        let options = fs::read_to_string(files.next()?.path()).ok()?;
        Some(options.split_once("rocksdb_version=")?.1.lines().next()?.to_owned())
    }
}

pub fn options(setup: &Setup) -> Result<Options> {
    let cache_bytes = setup.cache_bytes(3);

    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&Cache::new_lru_cache(cache_bytes as usize)?);
    table.set_bloom_filter(10.0, false);
    table.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);
    table.set_format_version(5);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&table);
    options.increase_parallelism(system::cores().max(2) as i32);
    options.set_level_compaction_dynamic_level_bytes(true);
    options.set_bytes_per_sync(MIB);
    options.set_write_buffer_size(setup.memtable_bytes() as usize);
    options.set_compression_type(DBCompressionType::None);
    options.set_enable_blob_files(setup.holds_blobs());
    options.set_enable_blob_gc(setup.holds_blobs());
    Ok(options)
}

impl Store for RocksDb {
    fn open(dir: &Path, setup: &Setup) -> Result<Self> {
        let options = options(setup)?;
        let mut write = WriteOptions::default();
        write.set_sync(!setup.batched);
        // The batched form of `MultiGet` wants a handle, which only a named family has.
        let family = ColumnFamilyDescriptor::new(DEFAULT_COLUMN_FAMILY_NAME, options.clone());
        Ok(Self { db: DB::open_cf_descriptors(&options, dir, [family])?, write })
    }

    fn describe(&self) -> String {
        let library = self.library_version().unwrap_or_else(|| "(unknown)".into());
        format!(
            "RocksDB {library} through {}: 64 MiB memtables, Bloom filters, hashed data blocks, \
             dynamic levels, no compression, `sync` writes. Batched: `flush_wal(true)` from another \
             thread. Under a budget: a third as cache, an eighth a memtable, blob files for blobs",
            crate_version("rocksdb")
        )
    }

    fn get_each(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        let options = rocksdb::ReadOptions::default();
        keys.iter().try_for_each(|key| {
            visit(key, self.db.get_pinned_opt(key.bytes(), &options)?.as_deref())
        })
    }

    fn get_many(&self, keys: &[Key], mut visit: impl Lookup) -> Result<()> {
        let family = self.db.cf_handle(DEFAULT_COLUMN_FAMILY_NAME).context("no default family")?;
        let values = self.db.batched_multi_get_cf(family, keys.iter().map(Key::bytes), false);
        keys.iter().zip(values).try_for_each(|(key, value)| visit(key, value?.as_deref()))
    }

    fn scan(&self, starts: &[Key], limit: usize, mut visit: impl Visit) -> Result<()> {
        let mut cursor = self.db.raw_iterator();
        for start in starts {
            cursor.seek(start.bytes());
            for _ in 0..limit {
                let Some((key, value)) = cursor.key().zip(cursor.value()) else { break };
                visit(start, key, value)?;
                cursor.next();
            }
            cursor.status()?;
        }
        Ok(())
    }

    fn commit(&self, entries: &[Entry]) -> Result<()> {
        let mut batch = WriteBatch::default();
        for (key, value) in entries {
            batch.put(key.bytes(), value);
        }
        Ok(self.db.write_opt(batch, &self.write)?)
    }

    fn put(&self, (key, value): &Entry) -> Result<()> {
        Ok(self.db.put_opt(key.bytes(), value, &self.write)?)
    }

    fn remove_many(&self, keys: &[Key]) -> Result<()> {
        let mut batch = WriteBatch::default();
        for key in keys {
            batch.delete(key.bytes());
        }
        Ok(self.db.write_opt(batch, &self.write)?)
    }

    fn sync(&self) -> Result<()> {
        Ok(self.db.flush_wal(true)?)
    }

    fn settle(&self) -> Result<()> {
        Ok(self.db.flush()?)
    }
}
