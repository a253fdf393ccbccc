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
mod blobs;
mod cache;
mod checkpoint;
mod extents;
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
mod table;
mod tap;
pub mod thread;
mod views;
mod write;
mod write_back;

use std::collections::VecDeque;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use self::io::{Io, Purpose};
pub use self::limits::Limits;
use self::table::{Table, Tables};
use crate::error::{Error, Result};
use crate::format::PAGE_BYTES;
use crate::ids::{ChangeNo, CollectionId, PageNo, StoreId};
use crate::link::intake::Ticket;
use crate::link::joint::Ledger;
use crate::link::port::{Inbox, Lane, Outlook, Port};
use crate::link::request::{Attachment, Reply, Request};

/// How often a shard with work held up by a full disk looks for space.
const FULL_RETRY: Duration = Duration::from_millis(100);
/// The requests taken in one step, so that a flood of them cannot hold up completions.
const RECEIVE_MAX: usize = 1024;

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

/// The last attempt to get disk space failed.
struct Full {
    error: Error,
    retry_at: Instant,
}

pub struct Shard {
    store: StoreId,
    limits: Limits,
    port: Arc<Port>,
    ledger: Arc<Ledger>,
    inbox: Inbox,
    io: Io,
    now: Instant,
    /// This step has done something, so the next may have more to do.
    active: bool,
    full: Option<Full>,
    /// Like `full`, but it lasts through a fresh attempt, until that succeeds.
    was_full: bool,
    saw_closing: bool,
    /// Recovery has ended. Until then the tables are not fit for a checkpoint of the shard's own.
    is_open: bool,

    tables: Tables,
    tree_bytes: usize,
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
    /// ring of the doorbell, or [`Shard::deadline`].
    pub fn step(&mut self, now: Instant) -> bool {
        (self.now, self.active) = (now, false);
        self.full.take_if(|full| full.retry_at <= now);
        self.receive();
        self.handle_completions();
        if self.ledger.is_doomed(self.pipeline.last_batch)
            && self.port.failure().is_none()
            && let Some(Error::ShardFailed { shard, cause }) = self.ledger.first_failure()
        {
            self.fail(&format_args!("one of its batches depends on shard {shard}: {cause}"));
        }
        self.admit();
        // The disk gets its next write before the last one's callers are woken.
        self.commit();
        self.poll();
        self.publish();
        self.serve_reads();
        self.scrub();
        if self.port.failure().is_none() && !self.checkpointer.is_read_only() {
            self.wind_up();
            if self.full.is_none() {
                self.grow_journal();
                self.write_back();
                self.advance_checkpoint();
            }
        }
        self.report_outlook();
        self.poll();
        self.active
    }

    /// When a timer next needs a step.
    pub fn deadline(&self) -> Option<Instant> {
        if self.port.failure().is_some() {
            return None;
        }
        let is_held_up = !self.line.is_empty() || !self.checkpointer.is_idle();
        let retry = self.full.as_ref().filter(|_| is_held_up).map(|full| full.retry_at);
        retry.into_iter().chain(self.sync_deadline()).min()
    }

    /// How the shard has ended, once it has.
    pub fn outcome(&self) -> Option<Result<()>> {
        if !self.is_drained() || !self.io.is_idle() {
            return None;
        }
        match (self.port.failure(), &self.full) {
            (Some(error), _) => Some(Err(error.clone())),
            _ if self.checkpointer.closed_cleanly || self.checkpointer.is_read_only() => {
                Some(Ok(()))
            }
            // All writes are in the journal, but there is no room to checkpoint them.
            (None, Some(full)) if !self.checkpointer.is_idle() => Some(Err(full.error.clone())),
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
            self.full = None;
            self.active = true;
        }
    }

    fn receive(&mut self) {
        // Whoever asks after space was freed, even to close, deserves a fresh attempt.
        if self.port.is_closing() && !std::mem::replace(&mut self.saw_closing, true) {
            self.full = None;
        }
        // This is read first, so that any request that was sent before those writes is seen.
        let queued_end = self.port.queued_end();
        for _ in 0..RECEIVE_MAX {
            let Ok((after, request)) = self.inbox.try_recv() else {
                return self.receive_queued(queued_end);
            };
            self.active = true;
            let cost = request.cost();
            match request {
                Request::Task(task) => {
                    self.receive_queued(after);
                    self.full = None;
                    self.line.push(task);
                    continue;
                }
                Request::Read(read) => {
                    self.receive_read(read);
                    continue;
                }
                Request::Upload(upload) => {
                    self.upload(upload);
                    continue;
                }
                Request::Attach(attachment) => self.attach(*attachment),
                Request::Tap(backlog) => self.taps.add(backlog, self.pipeline.settled),
                Request::Detach(collection) => self.detach(collection),
            }
            self.line.finished_bytes += cost;
        }
    }

    fn receive_queued(&mut self, end: Ticket) {
        if self.line.push_queued(end) {
            (self.full, self.active) = (None, true);
        }
    }

    fn handle_completions(&mut self) {
        while let Some((purpose, done)) = self.io.next_done() {
            self.active = true;
            let grows = matches!(purpose, Purpose::GrowJournal(_) | Purpose::GrowSlots { .. });
            self.was_full &= !(grows && done.result.is_ok());
            match purpose {
                Purpose::Commit => self.handle_commit(done),
                Purpose::GrowJournal(side) => self.handle_journal_growth(side, done),
                Purpose::Load(load) => self.handle_load(load, done),
                Purpose::GrowSlots { to_bytes } => self.handle_slot_growth(to_bytes, done),
                Purpose::WriteBack(run) => self.handle_write_back(run, done),
                Purpose::SyncSlots => self.handle_slot_sync(done),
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

    fn attach(&mut self, attachment: Attachment) {
        let table = Table::new(self.store, self.port.id, attachment, &mut self.io);
        self.cache.accommodate(table.shape);
        self.tables.insert(table.id, Box::new(table));
    }

    fn detach(&mut self, collection: CollectionId) {
        let Some(mut table) = self.tables.remove(&collection) else { return };
        self.cache.discard_from(&mut table, PageNo(0));
        self.loads.cancel_from(collection, PageNo(0));
        table.resident.root.store(Arc::default());
        table.index.frames().for_each(|frame| self.cache.frames.release(frame));
        self.io.detach(&table.slots);
        if let Some(blobs) = table.blobs.take() {
            self.io.detach(&blobs.file);
            blobs.refuse_uploads();
        }
        self.count_tree_bytes();
        self.report_memory();
    }

    /// Stops acknowledging writes for good. Reads go on.
    fn fail(&mut self, cause: &dyn std::fmt::Display) {
        if self.port.failure().is_none() {
            let error = self.port.fail(cause);
            self.checkpointer.refuse(&error);
            self.ledger.report_failed(self.port.id, error);
            self.active = true;
        }
    }

    /// For a write that can be repeated: a full disk is waited out, and anything else is fatal.
    fn handle_write_error(&mut self, error: Error) {
        if !matches!(error, Error::DiskFull { .. }) {
            return self.fail(&error);
        }
        tracing::warn!(shard = self.port.id.0, %error, "the disk is full");
        self.checkpointer.refuse(&error);
        self.full = Some(Full { error, retry_at: self.now + FULL_RETRY });
    }

    /// Why a write stops when it needs the journal to grow or pages to be written.
    fn await_space(&self) -> Stop {
        self.full.as_ref().map_or(Stop::Wait, |full| Stop::Refuse(full.error.clone()))
    }

    /// Whether the indexes would be over their limit with `more_bytes`, were all that is staged
    /// to add keys.
    #[inline]
    fn index_is_full(&self, more_bytes: usize) -> bool {
        let staged_bytes = 16 * (self.pipeline.staged.0 - self.pipeline.published.0) as usize;
        self.cache.index_bytes() + self.tree_bytes + staged_bytes + more_bytes
            > self.limits.index_bytes_max
    }

    fn index_full_error(&self) -> Error {
        Error::OutOfMemory(format!(
            "the indexes of shard {} need more than their {} bytes; raise Config::index_bytes_max",
            self.port.id, self.limits.index_bytes_max
        ))
    }

    fn count_tree_bytes(&mut self) {
        self.tree_bytes = self.tables.values().map(|table| table.tree_bytes).sum();
    }

    fn count_bookkeeping_bytes(&mut self) {
        self.bookkeeping_bytes = self.tables.values().map(|table| table.bookkeeping_bytes()).sum();
    }

    fn report_memory(&mut self) {
        self.cache.lent_pages = (self.views.bytes() + self.bookkeeping_bytes) / PAGE_BYTES;
        let meter = &self.port.meter;
        meter.cache_bytes.set(self.cache.pages() * PAGE_BYTES);
        meter.index_bytes.set(self.cache.index_bytes() + self.tree_bytes);
        meter.snapshot_bytes.set(self.views.bytes());
    }

    fn report_outlook(&mut self) {
        self.views.prune();
        self.report_memory();
        self.was_full = self.full.is_some() || (self.was_full && !self.line.is_empty());
        self.port.set_outlook(match () {
            () if self.port.failure().is_some() => Outlook::Failed,
            () if self.was_full => Outlook::DiskFull,
            () if self.index_is_full(self.limits.allowance_bytes) => Outlook::IndexFull,
            () => Outlook::Clear,
        });
    }

    /// Records what the ring and the files turned out to be, and warns of what is new there.
    fn report_io_mode(&self, direct: bool, wants_direct: bool) {
        let ring = self.io.mode();
        let mut shortfalls = ring.shortfalls;
        if wants_direct && !direct {
            shortfalls
                .push("the file system does not do direct I/O, so the page cache is used".into());
        }
        if self.port.id.0 == 0 {
            shortfalls.iter().for_each(|shortfall| tracing::warn!("{shortfall}"));
        }
        *self.port.meter.io.lock().unwrap_or_else(PoisonError::into_inner) = crate::stats::IoMode {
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
