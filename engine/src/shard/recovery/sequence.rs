//! The two halves of one shard's recovery.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use pinslot_ring::Ring;

use super::loss::{DamageReport, Losses};
use super::rebuild::Rebuild;
use super::replay::{Replay, SlabSizes};
use super::setup::{Files, Setup};
use super::verdict::{Evidence, Verdict};
use crate::error::{Damage, DamageKind, Result};
use crate::format::checkpoint::TableImage;
use crate::format::header::HEADER_BYTES;
use crate::format::history::{OpeningId, Openings};
use crate::format::journal::Salt;
use crate::format::name::FileName;
use crate::ids::{HashSeed, Side};
use crate::link::port::Inbox;
use crate::memory::bitmap::Bitmap;
use crate::shard::checkpoint::{Checkpointer, lap_bytes};
use crate::shard::context::Context;
use crate::shard::io::{Attached, Io};
use crate::shard::journal::Journal;
use crate::shard::pipeline::Pipeline;
use crate::shard::tables::{Table, Tables};
use crate::shard::wiring::{Recovered, Shard};

pub struct Recovery {
    cx: Context,
    inbox: Inbox,
    tables: Tables,
    checkpointer: Checkpointer,
    journals: [Attached; 2],
    replay: Replay,
    slab_sizes: SlabSizes,
    /// Who made the changes so far, and who makes the next.
    openings: (Openings, OpeningId),
    seed: HashSeed,
    salt: Salt,
    /// What to report if the checkpoint contradicts itself.
    checkpoint_damage: Damage,
    losses: Losses,
}

impl Recovery {
    pub fn begin(setup: Setup, ring: Box<dyn Ring>, now: Instant) -> Result<(Self, Evidence)> {
        let (mut io, mut losses) =
            (Io::new(ring, Arc::clone(&setup.port)), Losses::new(setup.salvage));
        let Files { checkpoint, checkpointer, journals, attachments } =
            setup.open_files(&mut io, &mut losses)?;
        let Setup { store, limits, port, coordinator, inbox, arena, seed, salt, opening, .. } =
            setup;
        let checkpoint_damage = Damage {
            path: store.directory.path().join(FileName::Checkpoint(port.id, Side::A).to_string()),
            offset: HEADER_BYTES as u64,
            kind: DamageKind::Malformed,
        };
        port.horizon.advance(checkpoint.horizon);
        let mut cx = Context::new(limits, port, coordinator, io, now);
        let mut tables = Tables::new(&cx, store.id, arena);
        for attachment in attachments {
            let collection = attachment.id;
            tables.attach(&mut cx, attachment);
            tables.get_mut(collection).expect("it was just attached").measure_file()?;
        }
        let mut recovery = Self {
            cx,
            inbox,
            tables,
            checkpointer,
            replay: Replay::new(&checkpoint, journals.clone()),
            journals,
            slab_sizes: BTreeMap::new(),
            openings: (checkpoint.openings, opening),
            seed,
            salt,
            checkpoint_damage,
            losses,
        };
        checkpoint.tables.into_iter().try_for_each(|image| recovery.restore_table(image))?;
        let Self { cx, tables, replay, losses, .. } = &mut recovery;
        let evidence = replay.survey(cx, tables, losses)?;
        Ok((recovery, evidence))
    }

    /// Gives a table its bitmap and digests as of the checkpoint.
    fn restore_table(&mut self, image: TableImage) -> Result<()> {
        // A collection that the checkpoint has and the manifest lacks has been dropped.
        let Some(mut table) = self.tables.get_mut(image.collection) else { return Ok(()) };
        let words =
            image.unpack(table.shape()).ok_or_else(|| self.checkpoint_damage.clone().into());
        let words = self.losses.bear(words, Some(image.collection))?.unwrap_or_default();
        table.restore_checkpoint(Bitmap::from_words(words), image.digests);
        self.slab_sizes.insert(image.collection, image.slab_words);
        Ok(())
    }

    pub fn finish(self, verdict: Verdict) -> Result<(Shard, Vec<DamageReport>)> {
        let Self { mut cx, mut tables, mut losses, mut slab_sizes, seed, .. } = self;
        let (start, may_write) = (self.replay.start(), !self.checkpointer.is_read_only());
        let (changes, last_batch) =
            self.replay.run(&mut cx, &mut tables, &mut slab_sizes, verdict, may_write)?;

        let mut rebuild = Rebuild::new(&mut cx, &mut losses, seed, &self.checkpoint_damage);
        for collection in tables.iter().map(Table::id).collect::<Vec<_>>() {
            let slab_words = slab_sizes.remove(&collection).unwrap_or_default();
            rebuild.table(&mut tables, collection, &slab_words)?;
        }
        let horizon = cx.port.horizon.get();
        cx.port.clock.now_or(horizon);
        let (mut openings, opening) = self.openings;
        openings.begin(opening, changes);
        cx.port.openings.set(openings).expect("a shard recovers once");

        let (id, keys) = (cx.port.id.0, tables.iter().map(Table::key_count).sum::<usize>());
        let shard = Shard::open(Recovered {
            journal: Journal::new(self.journals, self.salt, lap_bytes(&cx.limits, &tables)),
            pipeline: Pipeline::new(start, changes, horizon),
            inbox: self.inbox,
            checkpointer: self.checkpointer,
            cx,
            tables,
            last_batch,
            seed,
        })?;
        tracing::info!(shard = id, keys, "the shard is open");
        Ok((shard, losses.into_vec()))
    }
}
