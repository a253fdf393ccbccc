//! Checkpoints, which bring the slot files up to date so that a lap of the journal can be reused.
//!
//! 1. **Mark.** Start a new lap. Commits carry on in it throughout.
//! 2. **Capture.** When publishing reaches the mark, copy each table's bitmap and digests, and
//!    note its dirty pages.
//! 3. **Write** those pages, paced to finish before the new lap is half full. They may pick up
//!    later changes on the way, which is harmless: replay rewrites every slot changed since.
//! 4. **Sync** the slot files. A sync that finds the disk full may have dropped the pages, so it is
//!    back to writing them. If they are no longer in memory, the shard fails.
//! 5. **Save** what was captured, to one copy and then to the other. The old lap is now dead.

use pinslot_ring::{Operation, SyncMethod};

use super::Shard;
use super::io::{Attached, Done, Purpose};
use super::pipeline::Then;
use crate::error::{Error, Result};
use crate::format::checkpoint::Checkpoint;
use crate::format::geometry::file_bytes;
use crate::format::journal::Place;
use crate::ids::{ChangeNo, CollectionId, PageNo, Side};
use crate::link::reply::Reply;
use crate::memory::bitmap::Bitmap;
use crate::store::TwoCopies;

/// What has been asked of a checkpoint.
#[derive(Default)]
struct Order {
    /// Give back the space that the files no longer need.
    trim: bool,
    /// It is the shard's last.
    clean: bool,
    replies: Vec<Reply<()>>,
}

enum Phase {
    Marked(Place),
    Writing { pages: usize, mark: ChangeNo },
    Syncing { in_flight: usize, must_redo: bool },
    Saving { copies_left: u8, in_flight: bool },
}

struct Running {
    order: Order,
    phase: Phase,
    body: Vec<u8>,
}

pub struct Checkpointer {
    copies: TwoCopies,
    /// `None` if the store is read-only.
    files: Option<[Attached; 2]>,
    next: Option<Order>,
    running: Option<Running>,
    pub closed_cleanly: bool,
}

impl Checkpointer {
    pub fn new(copies: TwoCopies, files: Option<[Attached; 2]>) -> Self {
        Self { copies, files, next: None, running: None, closed_cleanly: false }
    }

    pub fn is_read_only(&self) -> bool {
        self.files.is_none()
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_none() && self.next.is_none()
    }

    pub fn request(&mut self, clean: bool) {
        self.next.get_or_insert_default().clean |= clean;
    }

    /// Gives the checkpoint that is marked, and not yet captured, another start for its lap.
    pub fn move_mark(&mut self, start: Place) {
        self.running.as_mut().expect("it was marked").phase = Phase::Marked(start);
    }

    /// Tells all who are waiting that it cannot be done now.
    pub fn refuse(&mut self, error: &Error) {
        let orders =
            self.running.iter_mut().map(|running| &mut running.order).chain(&mut self.next);
        orders.flat_map(|order| order.replies.drain(..)).for_each(|r| r.send(Err(error.clone())));
    }
}

impl Shard {
    pub(super) fn request_checkpoint(&mut self, trim: bool, reply: Reply<()>) {
        let order = self.checkpointer.next.get_or_insert_default();
        order.trim |= trim;
        order.replies.push(reply);
        if let Some(error) = self.obstacle() {
            self.checkpointer.refuse(&error);
        }
    }

    /// Starts a checkpoint if one is wanted and can start.
    #[inline]
    pub(super) fn consider_checkpoint(&mut self) {
        let Checkpointer { running: None, next, .. } = &self.checkpointer else { return };
        if (next.is_some() || self.pipeline.tail.offset > self.lap_bytes())
            && self.line.voted().is_none()
            && self.port.failure().is_none()
            && (self.write_back.is_idle() || !next.as_ref().is_some_and(|order| order.trim))
        {
            self.mark_checkpoint();
        }
    }

    fn mark_checkpoint(&mut self) {
        let order = self.checkpointer.next.take().unwrap_or_default();
        if order.trim {
            for table in self.tables.values_mut() {
                let highest = table.allocator.trim();
                let extent = PageNo(highest.map_or(0, |slot| table.span(slot).pages().end));
                self.cache.discard_from(table, extent);
                self.loads.cancel_from(table.id, extent);
                table.digests.truncate(extent.index());
            }
            self.report_memory();
        }
        self.pipeline.close();
        self.pipeline.tail = self.pipeline.tail.next_lap();
        self.pipeline.then(Then::Checkpoint);
        let phase = Phase::Marked(self.pipeline.tail);
        self.checkpointer.running = Some(Running { order, phase, body: Vec::new() });
        self.active = true;
    }

    pub(super) fn capture_checkpoint(&mut self) {
        let running = self.checkpointer.running.as_mut().expect("it was marked");
        let Phase::Marked(start) = running.phase else { unreachable!("it is captured once") };
        let checkpoint = Checkpoint {
            salt: self.journal.salt,
            start,
            last_batch: self.publisher.last_batch,
            changes: self.pipeline.published,
            openings: self.port.openings.get().expect("replay takes no checkpoint").clone(),
            clean: running.order.clean,
            tables: self.tables.values().map(|table| table.image()).collect(),
        };
        running.body = checkpoint.encode();
        self.tables.values_mut().for_each(|table| table.due = table.dirty.clone());
        let pages = self.tables.values().map(|table| table.due.count()).sum();
        running.phase = Phase::Writing { pages, mark: self.pipeline.published };
        self.count_bookkeeping_bytes();
    }

    /// While a checkpoint is writing pages: whether it is behind its schedule, or is awaited.
    pub(super) fn checkpoint_pace(&self) -> Option<bool> {
        let Running { phase: Phase::Writing { pages, .. }, order, .. } =
            self.checkpointer.running.as_ref()?
        else {
            return None;
        };
        let due: usize = self.tables.values().map(|table| table.due.count()).sum();
        let done = 1.0 - due as f64 / (*pages).max(1) as f64;
        let elapsed = 2.0 * self.pipeline.tail.offset as f64 / self.lap_bytes() as f64;
        Some(done < elapsed || !order.replies.is_empty() || self.pipeline.groups.is_empty())
    }

    pub(super) fn advance_checkpoint(&mut self) {
        let Checkpointer { running: Some(running), copies, files: Some(files), .. } =
            &mut self.checkpointer
        else {
            return;
        };
        running.phase = match running.phase {
            Phase::Writing { mark, .. }
                if mark <= self.pipeline.settled
                    && self.write_back.is_idle()
                    && self.tables.values().all(|table| table.due.count() == 0) =>
            {
                let mut in_flight = 0;
                for table in self.tables.values_mut().filter(|table| table.unsynced.count() > 0) {
                    let purpose = Purpose::SyncSlots(table.id, std::mem::take(&mut table.unsynced));
                    self.io.submit(&table.slots, Operation::Sync, purpose);
                    in_flight += 1;
                }
                Phase::Syncing { in_flight, must_redo: false }
            }
            Phase::Syncing { in_flight: 0, must_redo: true } => {
                let pages = self.tables.values().map(|table| table.due.count()).sum();
                Phase::Writing { pages, mark: self.pipeline.settled }
            }
            Phase::Syncing { in_flight: 0, must_redo: false } => {
                copies.begin();
                Phase::Saving { copies_left: 2, in_flight: false }
            }
            Phase::Saving { copies_left: 0, .. } if !self.journal.is_growing() => {
                return self.finish_checkpoint();
            }
            Phase::Saving { copies_left: copies_left @ 1.., in_flight: false } => {
                let (side, buffer) = copies.next_copy(&running.body);
                let write =
                    Operation::Write { offset: 0, buffer, sync: Some(SyncMethod::Fdatasync) };
                self.io.submit(&files[side.index()], write, Purpose::SaveCheckpoint);
                Phase::Saving { copies_left, in_flight: true }
            }
            _ => return,
        };
        self.active = true;
    }

    pub(super) fn handle_slot_sync(&mut self, id: CollectionId, covered: &Bitmap, done: Done) {
        let Some(Running { phase: Phase::Syncing { in_flight, must_redo }, .. }) =
            &mut self.checkpointer.running
        else {
            unreachable!("a checkpoint waits for its syncs")
        };
        *in_flight -= 1;
        let Err(error) = done.result else { return };
        // The kernel may have dropped the pages, so another sync alone would prove nothing.
        *must_redo = true;
        if self.tables.get_mut(&id).is_none_or(|table| table.redo_writes(covered)) {
            self.handle_write_error(error);
        } else {
            self.fail(&error);
        }
    }

    pub(super) fn handle_checkpoint_saved(&mut self, done: Done) {
        let Some(Running { phase: Phase::Saving { copies_left, in_flight }, .. }) =
            &mut self.checkpointer.running
        else {
            unreachable!("a checkpoint waits for its copies")
        };
        *in_flight = false;
        match done.result {
            Ok(()) => {
                *copies_left -= 1;
                self.checkpointer.copies.wrote_copy();
            }
            Err(error) => self.handle_write_error(error),
        }
    }

    fn finish_checkpoint(&mut self) {
        let Running { order, .. } = self.checkpointer.running.take().expect("it was running");
        let trimmed = self.trim_files(&order);
        if let Err(error) = &trimmed {
            tracing::warn!(shard = self.port.id.0, %error, "cannot give back space");
        }
        self.port.counters.checkpoints.add(1);
        tracing::debug!(shard = self.port.id.0, clean = order.clean, "checkpoint complete");
        self.checkpointer.closed_cleanly = order.clean;
        order.replies.into_iter().for_each(|reply| reply.send(trimmed.clone()));
        self.active = true;
    }

    fn trim_files(&mut self, order: &Order) -> Result<()> {
        let dead = self.pipeline.tail.side.other();
        if order.clean {
            return Side::BOTH.into_iter().try_for_each(|side| self.journal.truncate(side, 0));
        }
        if !order.trim {
            let has_shrunk = self.journal.written_bytes(dead) > 2 * self.lap_bytes();
            return if has_shrunk { self.journal.truncate(dead, self.lap_bytes()) } else { Ok(()) };
        }
        for table in self.tables.values_mut() {
            // The extent has only grown since the mark, so this keeps all that replay needs.
            let bytes = file_bytes(table.extent());
            table.allocated_bytes = table.allocated_bytes.min(bytes);
            table.slots.file.truncate(bytes)?;
        }
        self.journal.truncate(dead, 0)
    }
}
