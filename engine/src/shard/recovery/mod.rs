//! Brings a shard up from its files. Every open goes this way, on all shards in parallel.
//!
//! 1. [`Recovery::begin`] reads the checkpoint and, unless the shard closed cleanly, the journal.
//!    It syncs them, so that no later recovery can find less than this one did.
//! 2. The opener weighs all the shards' [`Evidence`], and reaches one [`Verdict`].
//! 3. [`Recovery::finish`] replays, rebuilds the indexes, and takes a checkpoint under a new salt.
//!    That makes the verdict permanent, and no shard takes a write until all have done it.
//!
//! A crash at any point leaves either the old checkpoint and its journal, untouched, or the new.

mod loss;
mod reader;
mod rebuild;
mod replay;
mod setup;
mod verdict;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use pinslot_ring::Ring;

pub use self::loss::DamageReport;
use self::loss::Losses;
pub use self::setup::Setup;
pub use self::verdict::{Evidence, Verdict};
use super::Shard;
use super::io::{Attached, Io};
use crate::error::{Damage, DamageKind, Result};
use crate::format::checkpoint::Checkpoint;
use crate::format::header::HEADER_BYTES;
use crate::format::history::OpeningId;
use crate::format::name::FileName;
use crate::ids::{CollectionId, HashSeed, Side};
use crate::memory::bitmap::Bitmap;

pub struct Recovery {
    shard: Shard,
    opening: OpeningId,
    seed: HashSeed,
    /// Its tables have been moved into the shard's.
    checkpoint: Checkpoint,
    /// What to report if the checkpoint contradicts itself.
    checkpoint_damage: Damage,
    journals: [Attached; 2],
    slab_words: BTreeMap<CollectionId, Vec<u16>>,
    survey: replay::Survey,
    losses: Losses,
}

impl Recovery {
    pub fn begin(setup: Setup, ring: Box<dyn Ring>, now: Instant) -> Result<(Self, Evidence)> {
        let Setup { opening, seed, salvage, .. } = setup;
        let (mut io, mut losses) = (Io::new(ring, Arc::clone(&setup.port)), Losses::new(salvage));
        let files = setup.open_files(&mut io, &mut losses)?;
        let name = FileName::Checkpoint(setup.port.id, Side::A);
        let checkpoint_damage = Damage {
            path: setup.store.directory.path().join(name.to_string()),
            offset: HEADER_BYTES as u64,
            kind: DamageKind::Malformed,
        };
        let (shard, checkpoint, journals) = setup.assemble(io, files, now)?;
        let Checkpoint { start, last_batch, clean, .. } = checkpoint;
        let mut evidence = Evidence {
            checkpointed: last_batch,
            markers: Vec::new(),
            witnessed: last_batch,
            end: journals[start.side.index()].file.damage(start.offset, DamageKind::LostRecord),
        };
        let (slab_words, survey) = Default::default();
        let mut recovery = Self {
            shard,
            opening,
            seed,
            checkpoint,
            checkpoint_damage,
            journals,
            slab_words,
            survey,
            losses,
        };
        recovery.restore_tables()?;
        if !clean {
            recovery.survey(&mut evidence)?;
        }
        Ok((recovery, evidence))
    }

    /// Gives each table its bitmap and digests as of the checkpoint.
    fn restore_tables(&mut self) -> Result<()> {
        for image in std::mem::take(&mut self.checkpoint.tables) {
            // A collection that the checkpoint has and the manifest lacks has been dropped.
            let Some(table) = self.shard.tables.get_mut(&image.collection) else { continue };
            let words =
                image.unpack(table.shape).ok_or_else(|| self.checkpoint_damage.clone().into());
            let words = self.losses.bear(words, Some(table.id))?.unwrap_or_default();
            (table.occupied, table.digests) = (Bitmap::from_words(words), image.digests);
            self.slab_words.insert(image.collection, image.slab_words);
        }
        Ok(())
    }

    pub fn finish(mut self, verdict: Verdict) -> Result<(Shard, Vec<DamageReport>)> {
        self.replay(verdict)?;
        for id in self.shard.tables.keys().copied().collect::<Vec<_>>() {
            self.rebuild(id)?;
        }
        let Self {
            mut shard, losses, opening, checkpoint: Checkpoint { mut openings, .. }, ..
        } = self;
        openings.begin(opening, shard.pipeline.published);
        shard.port.openings.set(openings).expect("a shard recovers once");
        shard.count_bookkeeping_bytes();
        shard.report_memory();
        if !shard.checkpointer.is_read_only() {
            shard.checkpointer.request(false);
            shard.drive_until(|shard| shard.checkpointer.is_idle())?;
        }
        shard.is_open = true;
        let keys: usize = shard.tables.values().map(|table| table.occupied.count()).sum();
        tracing::info!(shard = shard.port.id.0, keys, "the shard is open");
        Ok((shard, losses.into_vec()))
    }
}

impl Shard {
    /// Steps, with the clock stopped, until `is_done`.
    fn drive_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) -> Result<()> {
        while !is_done(self) {
            let is_active = self.step(self.now);
            self.obstacle().map_or(Ok(()), Err)?;
            if !is_active {
                self.io.wait(None);
            }
        }
        Ok(())
    }
}
