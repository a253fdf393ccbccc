//! Backup and salvage, which both fill a new store from a view of another.
//!
//! The new store carries a marker that stops it from opening. That goes only when all of it is
//! durable, so an interrupted copy is never taken for a whole one.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::listing::Lister;
use super::open::OpenMode;
use super::running::Running;
use super::view::SnapshotView;
use super::{Core, RawCollection};
use crate::config::{Config, Durability, Pinning};
use crate::error::{Damage, Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::manifest::Schema;
use crate::link::ops::Verb;
use crate::link::wait::block_on;
use crate::shard::recovery::DamageReport;

/// What [`Engine::salvage`](crate::Engine::salvage) saved, and what it could not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use = "a salvage succeeds even if entries were lost"]
#[non_exhaustive]
pub struct Salvage {
    /// How many entries the new store holds.
    pub copied: u64,
    /// What it lacks. If this is empty, it is a whole copy.
    pub losses: Vec<Loss>,
}

/// A damaged place, and what is known of the entries that it affects.
///
/// If it is in a journal, the keys that the lost record wrote are unknown, and the new store may
/// hold older values for them. Keys and values are given as they are stored, as by
/// [`Engine::untyped`](crate::Engine::untyped).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// The place.
    pub damage: Damage,
    /// The collection, if it concerns only one.
    pub collection: Option<String>,
    /// The key whose value is lost, if that is known.
    pub key: Option<Vec<u8>>,
    /// Keys and values that are whole but were left out, because the damage lies in their page and
    /// they cannot be shown to be the latest. In an expiring collection each value is followed by its
    /// deadline, in nanoseconds since 1970, as a little-endian `u64`; `u64::MAX` is never.
    pub doubtful: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Core {
    /// Copies a snapshot into `target`. Large values that are damaged go to `losses`, if it is
    /// given.
    pub async fn copy_into(
        self: &Arc<Self>,
        target: &Arc<Core>,
        mut losses: Option<&mut Vec<Loss>>,
    ) -> Result<u64> {
        let (view, collections) = self.snapshot_with_collections().await?;
        // The deadlines are by this store's clock, which may be ahead of the wall clock.
        target.clock().now_or(self.clock().now());
        let (view, mut copied) = (Arc::new(view), 0);
        for (raw, schema) in collections.iter().filter(|(_, schema)| !schema.is_hidden()) {
            copied += match raw.copy_into(schema, &view, target, losses.as_deref_mut()).await {
                Err(Error::NoSuchCollection(name)) => Err(Error::Invalid(format!(
                    "collection {name:?} was dropped during the backup; take it again"
                ))),
                outcome => outcome,
            }?;
        }
        Ok(copied)
    }

    /// The settings of an engine that does nothing but take a copy of this one. It only appends,
    /// so it needs little memory.
    pub fn copy_config(&self, shards: Option<usize>) -> Config {
        let cache_bytes = (self.cache_pages * PAGE_BYTES * self.ports().len()) as u64;
        let budget = self.config.memory_budget.unwrap_or(cache_bytes) / 16;
        Config { create: true, read_only: false, ..self.config.clone() }
            .shards(shards.unwrap_or(self.ports().len()))
            .pinning(Pinning::Off)
            .sqpoll(false)
            .durability(Durability::Batched { interval: Duration::from_secs(1), writes: u32::MAX })
            .memory_budget(budget.clamp(1, 256 << 20))
            // The original's keys bound these. Under its limit, a full store could not be copied.
            .index_bytes_max(u64::MAX)
    }

    /// Blocks.
    pub fn copy_to(
        self: &Arc<Self>,
        path: &Path,
        shards: Option<usize>,
        losses: Option<&mut Vec<Loss>>,
    ) -> Result<u64> {
        self.ports()[0].check_caller()?;
        let (target, _) = Running::start(path, self.copy_config(shards), OpenMode::Fill)?;
        let store = target.core.with_catalog(|catalog| Ok(catalog.store.clone()))?;
        let copied = block_on(self.copy_into(&target.core, losses))?;
        target.close()?;
        store.unmark().map(|()| copied)
    }

    /// Gives names to what recovery had to leave out.
    pub fn describe_losses(self: &Arc<Self>, losses: Vec<DamageReport>) -> Result<Vec<Loss>> {
        let collections = self.collections()?;
        let name =
            |id| collections.iter().find(|raw| raw.entry.id == id).map(|raw| raw.entry.name());
        let describe = |loss: DamageReport| Loss {
            damage: loss.damage,
            collection: loss.collection.and_then(name),
            key: None,
            doubtful: loss.doubtful,
        };
        Ok(losses.into_iter().map(describe).collect())
    }
}

impl RawCollection {
    async fn copy_into(
        &self,
        schema: &Schema,
        view: &Arc<SnapshotView>,
        target: &Arc<Core>,
        mut losses: Option<&mut Vec<Loss>>,
    ) -> Result<u64> {
        let copy = target.open_collection(schema, true)?;
        let (mut bulk, mut copied) = (copy.bulk(view.len(self))?, 0);
        let mut lister = Lister::new(Some(Arc::clone(view)));
        while let Some((key, value)) = match lister.try_next() {
            Some((key, value)) => Some((key, Ok(value))),
            None => lister.next(self).await?,
        } {
            match (value, &mut losses) {
                (Ok(value), _) => {
                    bulk.add(Verb::Put, &key, &value).await?;
                    copied += 1;
                }
                (Err(Error::Damaged(damage)), Some(losses)) => losses.push(self.loss(damage, &key)),
                (Err(error), _) => return Err(error),
            }
        }
        bulk.finish(Ok(())).await.map(|()| copied)
    }

    fn loss(&self, damage: Damage, key: &[u8]) -> Loss {
        let collection = Some(self.entry.name());
        Loss { damage, collection, key: Some(key.into()), doubtful: Vec::new() }
    }
}

pub fn salvage(source: &Path, destination: &Path, config: Config) -> Result<Salvage> {
    let (damaged, losses) = Running::start(source, config.read_only(true), OpenMode::Salvage)?;
    let mut losses = damaged.core.describe_losses(losses)?;
    let copied = damaged.core.copy_to(destination, None, Some(&mut losses))?;
    Ok(Salvage { copied, losses })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Engine, Health};

    #[test]
    fn a_long_salvage_outlasts_the_shards_chores() {
        let (directory, large) = (tempfile::tempdir().unwrap(), vec![7; 100 << 10]);
        let engine = Engine::open(&directory, Config::default().shards(1)).unwrap();
        engine.bytes_map("files").unwrap().put(b"key", &large).unwrap();
        engine.close().unwrap();
        let config = Config::default().read_only(true);
        let (running, _) = Running::start(directory.path(), config, OpenMode::Salvage).unwrap();
        let engine = Engine { running: Arc::new(running) };
        assert!(engine.bytes_map("files").unwrap().get(b"key").unwrap().unwrap() == large);
        // They run twice a second, and find that the value's lease has ended.
        std::thread::sleep(Duration::from_millis(1100));
        assert!(matches!(engine.stats().shards[0].health, Health::Healthy));
    }
}
