//! A shard: the state machine that owns a share of every collection.
//!
//! ```text
//! inbox ─> line ─> plan ─> stage ─> journal ─> publish ─> acknowledge
//!                                                 └─> write back ─> checkpoint
//! ```
//!
//! [`Shard::step`] does all that can be done at once. It is told the time and reaches the disk
//! only through its ring, so the same code runs on a pinned thread and in the simulation.

mod ahead;
mod allocator;
mod aside;
mod blobs;
mod cache;
mod chains;
mod checkpoint;
mod extents;
mod footprint;
mod group;
mod health;
mod hooks;
mod inbox;
mod inspect;
mod io;
mod journal;
mod limits;
mod line;
mod load;
mod pipeline;
mod plan;
mod publish;
mod read;
pub mod recovery;
mod scrub;
#[cfg(test)]
mod space_tests;
mod stall;
mod table;
mod tap;
pub mod thread;
mod views;
mod withdraw;
mod write;
mod write_back;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use self::io::{Io, Purpose};
pub use self::limits::Limits;
use self::table::Tables;
use crate::error::{Error, Result};
use crate::ids::{ChangeNo, StoreId};
use crate::link::coordinator::Coordinator;
use crate::link::port::{Inbox, Lane, Port};
use crate::link::reply::Reply;

/// Why a job cannot go on.
enum Stop {
    /// It needs the pages of this load.
    Load(load::LoadId),
    /// It needs something that a later step will have.
    Wait,
    Refuse(Error),
}

impl Stop {
    fn dropped() -> Self {
        Self::Refuse(dropped())
    }
}

/// The shard no longer knows the name. The caller's handle does, and fills it in.
fn dropped() -> Error {
    Error::NoSuchCollection(String::new())
}

pub struct Shard {
    store: StoreId,
    limits: Limits,
    port: Arc<Port>,
    coordinator: Arc<Coordinator>,
    inbox: Inbox,
    io: Io,
    now: Instant,
    /// This step has done something, so the next may have more to do.
    active: bool,
    space: health::Space,
    /// Recovery has ended. Until then the tables are not fit for a checkpoint of the shard's own.
    is_open: bool,

    tables: Tables,
    charges: [crate::memory::account::Charge; 2],
    /// The tables' bitmaps, digests and page tables, as of the last checkpoint.
    bookkeeping_bytes: usize,
    cache: cache::Cache,
    loads: load::Loads,
    /// Room for any one slot.
    scratch: Box<[u64]>,

    line: line::Line,
    pipeline: pipeline::Pipeline,
    journal: journal::Journal,
    publisher: publish::Publisher,
    taps: tap::Taps,
    flushes: VecDeque<(ChangeNo, Reply<()>)>,
    write_back: write_back::WriteBack,
    checkpointer: checkpoint::Checkpointer,

    reads: read::Reads,
    views: views::Views,
    scrubber: scrub::Scrubber,
}

impl Shard {
    /// Returns whether to step again at once. If not, the next step is due after a completion, a
    /// ring of the sleep state, or [`Shard::deadline`].
    pub fn step(&mut self, now: Instant) -> bool {
        (self.now, self.active) = (now, false);
        self.space.tick(now, self.port.is_closing());
        self.receive();
        self.handle_completions();
        self.check_partners();
        self.admit();
        // The disk gets its next write before the last one's callers are woken.
        self.commit();
        self.poll();
        self.publish();
        self.refuse_stalled();
        self.serve_reads();
        self.scrub();
        if self.port.failure().is_none() && !self.checkpointer.is_read_only() {
            self.wind_up();
            if self.space.lack().is_none() {
                self.grow_journal();
                self.write_back();
                self.advance_checkpoint();
            }
        }
        self.views.prune();
        self.report_memory();
        self.report_outlook();
        self.poll();
        self.active
    }

    /// When a timer next needs a step.
    pub fn deadline(&self) -> Option<Instant> {
        if self.port.failure().is_some() {
            return None;
        }
        let is_held_up =
            !self.line.is_empty() || !self.checkpointer.is_idle() || self.journal.is_stalled;
        let retry = self.space.retry_at().filter(|_| is_held_up);
        retry.into_iter().chain(self.sync_deadline()).min()
    }

    /// How the shard has ended, once it has.
    pub fn outcome(&self) -> Option<Result<()>> {
        if !self.is_drained() || !self.io.is_idle() {
            return None;
        }
        match (self.port.failure(), self.space.lack()) {
            (Some(error), _) => Some(Err(error.clone())),
            _ if self.checkpointer.closed_cleanly || self.checkpointer.is_read_only() => {
                Some(Ok(()))
            }
            // All writes are in the journal, but there is no room to checkpoint them.
            (None, Some(error)) if !self.checkpointer.is_idle() => Some(Err(error.clone())),
            (None, _) => None,
        }
    }

    /// Whether the engine is closing, and every write that it accepted has been dealt with.
    fn is_drained(&self) -> bool {
        self.is_open
            && self.port.is_closing()
            && self.port.used(Lane::Write) == 0
            && self.line.has_finished(self.port.queued_end())
            && self.pipeline.steps.is_empty()
            && (self.pipeline.groups.is_empty() || self.port.failure().is_some())
    }

    fn wind_up(&mut self) {
        if self.is_drained() && self.checkpointer.is_idle() && !self.checkpointer.closed_cleanly {
            self.checkpointer.request(true);
            self.space.retry();
            self.active = true;
        }
    }

    fn handle_completions(&mut self) {
        while let Some((purpose, done)) = self.io.next_done() {
            self.active = true;
            if matches!(purpose, Purpose::GrowJournal(_) | Purpose::GrowSlots { .. })
                && done.result.is_ok()
            {
                self.space.note_growth();
            }
            match purpose {
                Purpose::Commit => self.handle_commit(done),
                Purpose::GrowJournal(side) => self.handle_journal_growth(side, done),
                Purpose::Load(load) => self.handle_load(load, done),
                Purpose::GrowSlots { to_bytes } => self.handle_slot_growth(to_bytes, done),
                Purpose::WriteBack(run) => self.handle_write_back(run, done),
                Purpose::SyncSlots(id, pages) => self.handle_slot_sync(id, &pages, done),
                Purpose::SaveCheckpoint => self.handle_checkpoint_saved(done),
                Purpose::Scrub => self.handle_scrub(done),
                Purpose::GrowBlobs | Purpose::Recover => {}
                Purpose::Upload(uploading) => self.handle_upload(uploading, done),
                Purpose::SyncBlobs(id, synced) => self.handle_blob_sync(id, synced, done),
                Purpose::Download(download) => self.finish_download(download, done.into_buffer()),
            }
        }
    }

    fn poll(&mut self) {
        self.active |= self.io.poll();
    }
}
