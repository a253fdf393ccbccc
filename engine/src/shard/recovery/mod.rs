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
mod verdict;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use pinslot_ring::{Access, Ring};

pub use self::loss::Loss;
use self::loss::Losses;
pub use self::verdict::{Evidence, Verdict};
use super::cache::Cache;
use super::checkpoint::Checkpointer;
use super::io::{Attached, Io};
use super::journal::Journal;
use super::pipeline::Pipeline;
use super::views::Views;
use super::{Limits, Shard};
use crate::error::{Damage, DamageKind, Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::checkpoint::Checkpoint;
use crate::format::header::HEADER_BYTES;
use crate::format::history::OpeningId;
use crate::format::journal::Salt;
use crate::format::manifest::Schema;
use crate::format::name::FileName;
use crate::ids::{CollectionId, HashSeed, Side};
use crate::link::joint::Ledger;
use crate::link::port::{Inbox, Port};
use crate::link::request::Attachment;
use crate::memory::arena::Arena;
use crate::memory::bitmap::Bitmap;
use crate::memory::resident::Resident;
use crate::store::{Store, StoreFile, TableFiles, Twins};

/// All that a shard is made from.
pub struct Setup {
    pub store: Store,
    pub limits: Limits,
    pub port: Arc<Port>,
    pub ledger: Arc<Ledger>,
    pub inbox: Inbox,
    pub arena: Arc<Arena>,
    pub collections: Vec<(CollectionId, Arc<Schema>, Arc<Resident>)>,
    pub seed: HashSeed,
    pub salt: Salt,
    pub opening: OpeningId,
    /// Go on past damage. The store is then read-only.
    pub salvage: bool,
}

impl Setup {
    /// Call this on the thread that will run the shard.
    pub fn ring(&self) -> Result<Box<dyn Ring>> {
        let directory = &self.store.directory;
        let failed = |cause| Error::io("set up I/O for", directory.path(), cause);
        directory.ring(&self.limits.ring).map_err(failed)
    }
}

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
        let opening = setup.opening;
        let Setup {
            store,
            limits,
            port,
            ledger,
            inbox,
            arena,
            collections,
            seed,
            salt,
            salvage,
            ..
        } = setup;
        let (id, directory, mut losses) = (port.id, &*store.directory, Losses::new(salvage));
        let name = |side| FileName::Checkpoint(id, side);
        let loaded = Twins::load(directory, store.access, Some(store.id), name, Checkpoint::decode);
        let (twins, mut checkpoint, flaw) = match losses.bear(loaded, None)? {
            Some(loaded) => (loaded.twins, loaded.document, loaded.flaw),
            None => (Twins::new(store.id, name), Checkpoint::initial(), None),
        };
        if let Some(flaw) = &flaw {
            tracing::warn!(shard = id.0, %flaw, "using the other copy of the checkpoint");
        }
        let mut open =
            |name: FileName| match losses.bear(store.open_file(name), name.collection())? {
                Some(file) => Ok(file),
                None => Ok::<_, Error>(StoreFile::open_remains(directory, name)),
            };
        let journals =
            [open(FileName::Journal(id, Side::A))?, open(FileName::Journal(id, Side::B))?];
        let mut attachments = Vec::new();
        for (collection, schema, resident) in collections {
            let files = TableFiles::gather(id, collection, schema.shape, &mut open)?;
            attachments.push(Attachment { id: collection, schema, resident, files });
        }

        let mut io = Io::new(ring, Arc::clone(&port));
        let mut checkpoint_files = None;
        if store.access != Access::Read {
            checkpoint_files = Some(twins.files(directory)?.map(|file| io.attach(file)));
            if flaw.is_some() {
                store.sync()?;
            }
        }
        if !checkpoint.clean {
            journals.iter().try_for_each(|file| file.settle(store.access))?;
        }
        let journals = journals.map(|file| io.attach(file));
        let journal = Journal::new(journals.clone(), salt);
        let mut shard = Shard {
            store: store.id,
            now,
            active: false,
            space: Default::default(),
            is_open: false,
            bookkeeping_bytes: 0,
            tables: BTreeMap::new(),
            tree_bytes: 0,
            cache: Cache::new(arena, limits.cache_pages),
            loads: Default::default(),
            scratch: vec![0; 8192].into(),
            line: Default::default(),
            pipeline: Pipeline::new(checkpoint.start, checkpoint.changes),
            journal,
            publisher: Default::default(),
            taps: Default::default(),
            flushes: Default::default(),
            write_back: Default::default(),
            checkpointer: Checkpointer::new(twins, checkpoint_files),
            reads: Default::default(),
            views: Views::new(id, limits.snapshot_bytes_max),
            scrubber: Default::default(),
            io,
            inbox,
            ledger,
            port,
            limits,
        };
        shard.io.report_mode(journals[0].file.handle.is_direct(), shard.limits.direct_io);
        shard.publisher.last_batch = checkpoint.last_batch;
        attachments.into_iter().for_each(|attachment| shard.attach(attachment));
        for table in shard.tables.values_mut() {
            // XFS wants free space for all of a range that it is asked for, even if it has it already.
            table.allocated_bytes =
                table.slots.file.size()? / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        }
        let checkpoint_damage = Damage {
            path: directory.path().join(name(Side::A).to_string()),
            offset: HEADER_BYTES as u64,
            kind: DamageKind::Malformed,
        };
        let mut slab_words = BTreeMap::new();
        for image in std::mem::take(&mut checkpoint.tables) {
            // A collection that the checkpoint has and the manifest lacks has been dropped.
            if let Some(table) = shard.tables.get_mut(&image.collection) {
                let bitmap =
                    image.unpack(table.shape).ok_or_else(|| checkpoint_damage.clone().into());
                table.occupied =
                    Bitmap::from_words(losses.bear(bitmap, Some(table.id))?.unwrap_or_default());
                table.digests = image.digests;
                slab_words.insert(image.collection, image.slab_words);
            }
        }

        let mut evidence = Evidence {
            checkpointed: checkpoint.last_batch,
            markers: Vec::new(),
            witnessed: checkpoint.last_batch,
            end: journals[checkpoint.start.side.index()]
                .file
                .damage(checkpoint.start.offset, DamageKind::LostRecord),
        };
        let survey = replay::Survey::default();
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
        if !recovery.checkpoint.clean {
            recovery.survey(&mut evidence)?;
        }
        Ok((recovery, evidence))
    }

    pub fn finish(mut self, verdict: Verdict) -> Result<(Shard, Vec<Loss>)> {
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
