//! Checks that the disk holds what the engine believes it does, while the engine is in use.

use std::sync::Arc;

use pinslot_ring::Access;

use super::catalog::Catalog;
use super::listing::Lister;
use super::{Core, RawCollection};
use crate::error::{Damage, Error, Result};
use crate::format::checkpoint::Checkpoint;
use crate::format::manifest::Manifest;
use crate::format::name::FileName;
use crate::format::slot::Shape;
use crate::ids::{ShardId, Side, SlotId};
use crate::link::request::{Read, Scrub, Task};
use crate::store::{TableFiles, TwoCopies};

/// More than this says nothing new, and would only take memory.
const DAMAGE_MAX: usize = 10_000;

/// What [`Engine::verify`](crate::Engine::verify) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use = "damage is reported here, and not as an error"]
#[non_exhaustive]
pub struct Verification {
    /// The damaged places; at most the first 10,000.
    pub damage: Vec<Damage>,
    /// Bad copies of the manifest or of a checkpoint whose other copy is good. A crash can leave
    /// one, nothing is lost, and opening the store for writing mends it.
    pub bad_copies: Vec<Damage>,
    /// The bytes of slots and large values that were read.
    pub bytes_checked: u64,
}

impl Verification {
    /// Whether all data is as it was written.
    #[must_use]
    pub fn is_intact(&self) -> bool {
        self.damage.is_empty()
    }

    /// Records `result` if it is damage, and passes on any other error.
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Error::Damaged(damage)) => {
                if self.damage.len() < DAMAGE_MAX && !self.damage.contains(&damage) {
                    self.damage.push(damage);
                }
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}

impl Core {
    /// `pace` is told the bytes checked so far after each read, and may sleep. Some of its steps
    /// block.
    pub async fn verify(self: &Arc<Self>, mut pace: impl FnMut(u64)) -> Result<Verification> {
        // A checkpoint retires the journal and rewrites both of its own copies, which leaves only
        // the slot files to vouch for. A read-only engine checked the journal when it opened.
        if !self.config.read_only {
            self.ask_all(Task::Checkpoint).await?;
        }
        let mut found = Verification::default();
        self.with_catalog(|catalog| self.verify_headers(catalog, &mut found))?;
        for raw in self.collections()? {
            let outcome = raw.verify(&mut found, &mut pace).await;
            // Dropping one collection should not fail the check of the others.
            outcome.or_else(|error| if raw.entry.is_dropped() { Ok(()) } else { Err(error) })?;
        }
        Ok(found)
    }

    fn verify_headers(&self, catalog: &Catalog, found: &mut Verification) -> Result<()> {
        let (store, directory) = (&catalog.store, &*catalog.store.directory);
        let manifest = TwoCopies::load(
            directory,
            Access::Read,
            Some(store.id),
            FileName::Manifest,
            Manifest::decode,
        );
        let flaw = found.note(manifest)?.and_then(|loaded| loaded.flaw);
        found.bad_copies.extend(flaw);
        for shard in ShardId::all(catalog.manifest.document.shard_count) {
            if self.config.read_only {
                let name = |side| FileName::Checkpoint(shard, side);
                let checkpoint = TwoCopies::load(
                    directory,
                    Access::Read,
                    Some(store.id),
                    name,
                    Checkpoint::decode,
                );
                let flaw = found.note(checkpoint)?.and_then(|loaded| loaded.flaw);
                found.bad_copies.extend(flaw);
            } else {
                // Their contents may be changing, but if they have been deleted it is in vain.
                for name in Side::BOTH.map(|side| FileName::Checkpoint(shard, side)) {
                    found.note(crate::store::StoreFile::open(directory, name, Access::Read))?;
                }
            }
            for side in Side::BOTH {
                found.note(store.open_file(FileName::Journal(shard, side)))?;
            }
            for entry in catalog.entries.values() {
                found.note(TableFiles::gather(shard, entry.id, entry.shape, |name| {
                    store.open_file(name)
                }))?;
            }
        }
        Ok(())
    }
}

impl RawCollection {
    async fn verify(&self, found: &mut Verification, pace: &mut impl FnMut(u64)) -> Result<()> {
        let collection = self.entry.id;
        for port in self.core.ports() {
            let mut next = Some(SlotId(0));
            while let Some(from) = next {
                let scrubbed =
                    port.read(|reply| Read::Scrub(Scrub { collection, from, reply })).await?;
                for damage in scrubbed.damage {
                    found.note::<()>(Err(damage.into()))?;
                }
                found.bytes_checked += scrubbed.bytes as u64;
                pace(found.bytes_checked);
                next = scrubbed.next;
            }
        }
        if self.entry.shape == Shape::Variable {
            let relocations = || -> u64 {
                self.core.ports().iter().map(|port| port.counters.relocations.get()).sum()
            };
            let relocations_before = relocations();
            self.verify_blobs(Lister::in_file_order(), found, pace).await?;
            if relocations() != relocations_before {
                // A key may have moved behind the cursor. This order is slower, and misses none.
                self.verify_blobs(Lister::of_stored(), found, pace).await?;
            }
        }
        Ok(())
    }

    /// Reading a blob is what checks it.
    async fn verify_blobs(
        &self,
        mut lister: Lister,
        found: &mut Verification,
        pace: &mut impl FnMut(u64),
    ) -> Result<()> {
        while let Some((_, value)) = found.note(lister.next(self).await)?.flatten() {
            if let Some(value) = found.note(value)?.filter(|value| self.is_large(value)) {
                found.bytes_checked += value.len() as u64;
                pace(found.bytes_checked);
            }
        }
        Ok(())
    }
}
