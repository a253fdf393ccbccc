//! What a shard is made from, and opening its files.

use std::sync::Arc;

use pinslot_ring::{Access, Ring, RingMode};

use super::loss::Losses;
use crate::error::{Error, Result};
use crate::format::checkpoint::Checkpoint;
use crate::format::history::OpeningId;
use crate::format::journal::Salt;
use crate::format::manifest::Schema;
use crate::format::name::FileName;
use crate::ids::{CollectionId, HashSeed, Side};
use crate::link::coordinator::Coordinator;
use crate::link::port::{Inbox, Port};
use crate::link::request::Attachment;
use crate::memory::arena::Arena;
use crate::memory::shared_table::SharedTable;
use crate::shard::checkpoint::Checkpointer;
use crate::shard::io::{Attached, Io};
use crate::shard::limits::Limits;
use crate::stats::IoMode;
use crate::store::{Store, StoreFile, TableFiles, TwoCopies};
use crate::sync::lock;

pub struct Setup {
    pub store: Store,
    pub limits: Limits,
    pub port: Arc<Port>,
    pub coordinator: Arc<Coordinator>,
    pub inbox: Inbox,
    pub arena: Arc<Arena>,
    pub collections: Vec<(CollectionId, Arc<Schema>, Arc<SharedTable>)>,
    pub seed: HashSeed,
    pub salt: Salt,
    pub opening: OpeningId,
    /// Go on past damage. The store is then read-only.
    pub salvage: bool,
}

/// A shard's files, and the checkpoint that was found in them.
pub(super) struct Files {
    pub checkpoint: Checkpoint,
    pub checkpointer: Checkpointer,
    pub journals: [Attached; 2],
    pub attachments: Vec<Attachment>,
}

impl Setup {
    /// Call this on the thread that will run the shard.
    pub fn ring(&self) -> Result<Box<dyn Ring>> {
        let directory = &self.store.directory;
        let failed = |cause| Error::io("set up I/O for", directory.path(), cause);
        directory.ring(&self.limits.ring).map_err(failed)
    }

    /// Also syncs what it finds, so that no later recovery can find less.
    pub(super) fn open_files(&self, io: &mut Io, losses: &mut Losses) -> Result<Files> {
        let (store, id, directory) = (&self.store, self.port.id, &*self.store.directory);
        let name = |side| FileName::Checkpoint(id, side);
        let loaded =
            TwoCopies::load(directory, store.access, Some(store.id), name, Checkpoint::decode);
        let (copies, checkpoint, flaw) = match losses.bear(loaded, None)? {
            Some(loaded) => (loaded.copies, loaded.document, loaded.flaw),
            None => (TwoCopies::new(store.id, name), Checkpoint::initial(), None),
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
        for (collection, schema, shared) in self.collections.iter().cloned() {
            let files = TableFiles::gather(id, collection, schema.shape, &mut open)?;
            attachments.push(Attachment { id: collection, schema, shared, files });
        }

        let mut checkpoint_files = None;
        if store.access != Access::Read {
            checkpoint_files = Some(copies.files(directory)?.map(|file| io.attach(file)));
            if flaw.is_some() {
                store.sync()?;
            }
        }
        if !checkpoint.clean {
            journals.iter().try_for_each(|file| file.settle(store.access))?;
        }
        self.report_mode(io.mode(), journals[0].handle.is_direct());
        let checkpointer = Checkpointer::new(copies, checkpoint_files, self.salt);
        Ok(Files {
            checkpoint,
            checkpointer,
            journals: journals.map(|file| io.attach(file)),
            attachments,
        })
    }

    /// Records what the ring and the files turned out to be.
    fn report_mode(&self, ring: RingMode, direct: bool) {
        let mut shortfalls = ring.shortfalls;
        if self.limits.direct_io && !direct {
            shortfalls
                .push("the file system does not do direct I/O, so the page cache is used".into());
        }
        *lock(&self.port.counters.io) = IoMode {
            io_uring: ring.io_uring,
            direct,
            registered_files: ring.registered_files,
            registered_buffers: ring.registered_buffers,
            sqpoll: ring.sqpoll,
            iopoll: ring.iopoll,
            shortfalls,
        };
    }
}
