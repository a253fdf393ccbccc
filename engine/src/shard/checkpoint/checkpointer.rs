//! Takes one checkpoint after another through its phases, and decides what to write back.

use std::collections::BTreeMap;

use pinslot_ring::{Operation, SyncMethod};

use super::write_back::{Pace, WriteBack};
use crate::error::{Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::checkpoint::Checkpoint;
use crate::format::header::{Format, HEADER_BYTES};
use crate::format::journal::{Place, Salt};
use crate::ids::{BatchId, ChangeNo, CollectionId, Side};
use crate::link::reply::Reply;
use crate::link::request::Lease;
use crate::memory::bitmap::Bitmap;
use crate::shard::context::Context;
use crate::shard::io::{Attached, CheckpointOp, Done, Purpose};
use crate::shard::journal::Journal;
use crate::shard::pipeline::Pipeline;
use crate::shard::tables::{Hole, Table, Tables};
use crate::store::TwoCopies;

/// Each takes one of the kernel's worker threads, and they all wait for the file's lock.
const HOLES_IN_FLIGHT_MAX: usize = 4;

/// What a checkpoint is for. One that serves several does what the greatest needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    #[default]
    EndLap,
    /// To give back the space that the files no longer need.
    Trim,
    /// It is the shard's last, and the next opening need not read the journal.
    Close,
}

#[derive(Default)]
struct CheckpointRequest {
    goal: Goal,
    replies: Vec<Reply<()>>,
}

enum Phase {
    Marked(Place),
    Writing {
        pages: usize,
        mark: ChangeNo,
    },
    /// With the pages that each sync in flight covers.
    Syncing {
        covered: BTreeMap<CollectionId, Bitmap>,
        must_redo: bool,
    },
    Saving {
        copies_left: u8,
        is_in_flight: bool,
    },
    /// The files have been cut. Only a checkpoint for [`Goal::Trim`] has holes to punch.
    Punching {
        in_flight: usize,
        /// Rounds of holes and of write-back take turns, since they cannot overlap.
        has_turn: bool,
        leases: Vec<Lease>,
        outcome: Result<()>,
    },
}

struct UnderWay {
    request: CheckpointRequest,
    phase: Phase,
    /// What was captured, encoded.
    body: Vec<u8>,
}

pub struct Checkpointer {
    copies: TwoCopies,
    /// `None` if the store is read-only.
    files: Option<[Attached; 2]>,
    salt: Salt,
    next: Option<CheckpointRequest>,
    current: Option<UnderWay>,
    write_back: WriteBack,
    has_closed: bool,
}

impl Checkpointer {
    pub fn new(copies: TwoCopies, files: Option<[Attached; 2]>, salt: Salt) -> Self {
        let (next, current, write_back, has_closed) = Default::default();
        Self { copies, files, salt, next, current, write_back, has_closed }
    }

    pub fn is_read_only(&self) -> bool {
        self.files.is_none()
    }

    /// Whether no checkpoint is under way or wanted.
    pub fn is_idle(&self) -> bool {
        self.current.is_none() && self.next.is_none()
    }

    /// Whether there are pages that are neither dirty nor on disk.
    pub fn is_writing_back(&self) -> bool {
        !self.write_back.is_idle()
    }

    /// Whether the last checkpoint was for [`Goal::Close`].
    pub fn has_closed(&self) -> bool {
        self.has_closed
    }

    pub fn bytes(&self) -> usize {
        self.current.as_ref().map_or(0, |current| current.body.capacity())
    }

    /// Asks for a checkpoint that begins after now.
    pub fn request(&mut self, goal: Goal, reply: Option<Reply<()>>) {
        let next = self.next.get_or_insert_default();
        next.goal = next.goal.max(goal);
        next.replies.extend(reply);
    }

    /// Tells all who are waiting that it cannot be done now. The checkpoints stay wanted.
    pub fn refuse(&mut self, cx: &mut Context, error: &Error) {
        let requests = self.current.iter_mut().map(|it| &mut it.request).chain(&mut self.next);
        for reply in requests.flat_map(|request| request.replies.drain(..)) {
            reply.send(Err(error.clone()));
            cx.progress();
        }
    }

    /// Whether a checkpoint is wanted, and could be marked now.
    #[inline]
    pub fn is_due(&self, pipeline: &Pipeline, journal: &Journal) -> bool {
        self.current.is_none()
            && match &self.next {
                Some(next) => next.goal != Goal::Trim || self.write_back.is_idle(),
                None => pipeline.tail().offset > journal.lap_bytes(),
            }
    }

    /// Begins the checkpoint that is due. Call [`Self::capture`] when publishing reaches what has
    /// been staged so far.
    pub fn mark(&mut self, pipeline: &mut Pipeline, tables: &mut Tables) {
        let request = self.next.take().unwrap_or_default();
        if request.goal == Goal::Trim {
            tables.forget_vacant_pages();
        }
        let phase = Phase::Marked(pipeline.start_lap());
        self.current = Some(UnderWay { request, phase, body: Vec::new() });
    }

    /// Starts the marked checkpoint's lap again, since groups from before it have been withdrawn.
    pub fn move_mark(&mut self, pipeline: &mut Pipeline) {
        self.current.as_mut().expect("it was marked").phase = Phase::Marked(pipeline.start_lap());
    }

    /// `changes` and `last_batch` say how far publishing has got.
    pub fn capture(
        &mut self,
        cx: &Context,
        tables: &mut Tables,
        changes: ChangeNo,
        last_batch: BatchId,
    ) {
        let current = self.current.as_mut().expect("it was marked");
        let Phase::Marked(start) = current.phase else { unreachable!("it is captured once") };
        let checkpoint = Checkpoint {
            salt: self.salt,
            start,
            last_batch,
            changes,
            openings: cx.port.openings.get().expect("recovery has set them").clone(),
            clean: current.request.goal == Goal::Close,
            tables: tables.iter().map(Table::image).collect(),
            horizon: cx.port.horizon.get(),
        };
        current.body = checkpoint.encode();
        tables.for_each_mut(|mut table| table.file_mut().mark_due());
        current.phase = Phase::Writing { pages: due_pages(tables), mark: changes };
    }

    /// Keeps write-back going. It begins no new round unless it `may_begin`.
    pub fn write_back(
        &mut self,
        cx: &mut Context,
        (pipeline, journal): (&mut Pipeline, &Journal),
        tables: &mut Tables,
        may_begin: bool,
    ) {
        let is_wanted = tables.take_write_back_request();
        if may_begin
            && self.write_back.is_idle()
            && let Some(choice) = self.choose_round(pipeline, journal, tables, is_wanted)
        {
            self.write_back.begin_round(cx, pipeline, tables, choice);
        }
        self.write_back.submit(cx, pipeline, tables);
    }

    /// `is_wanted` if something is waiting for clean pages.
    fn choose_round(
        &self,
        pipeline: &Pipeline,
        journal: &Journal,
        tables: &Tables,
        is_wanted: bool,
    ) -> Option<(CollectionId, Pace)> {
        let is_pressed = is_wanted || tables.cache().is_tight();
        match &self.current {
            Some(UnderWay { phase: Phase::Writing { pages, .. }, request, .. }) => {
                // With none due, hold off, so that the checkpoint can sync.
                let table = tables.iter().find(|table| table.file().due_pages() > 0)?;
                let done = 1.0 - due_pages(tables) as f64 / (*pages).max(1) as f64;
                let elapsed = 2.0 * pipeline.tail().offset as f64 / journal.lap_bytes() as f64;
                let is_awaited = !request.replies.is_empty();
                let hurries = done < elapsed || is_awaited || is_pressed || pipeline.is_empty();
                Some((table.id(), if hurries { Pace::Brisk } else { Pace::Gentle }))
            }
            // A hole that is being punched could swallow a write.
            Some(UnderWay { phase: Phase::Punching { has_turn: true, .. }, .. }) => None,
            _ if is_pressed => {
                let dirty: usize = tables.iter().map(|table| table.file().dirty_pages()).sum();
                let table = tables.iter().max_by_key(|table| table.file().dirty_pages())?;
                let dirty_max = if is_wanted { 0 } else { tables.cache().capacity() / 2 };
                (dirty > dirty_max).then_some((table.id(), Pace::Brisk))
            }
            _ => None,
        }
    }

    /// Moves the checkpoint on to its next phase, if it is ready to.
    pub fn advance(
        &mut self,
        cx: &mut Context,
        (pipeline, journal): (&Pipeline, &mut Journal),
        tables: &mut Tables,
    ) {
        let (Some(current), Some(files)) = (&mut self.current, &self.files) else { return };
        let goal = current.request.goal;
        current.phase = match &mut current.phase {
            Phase::Writing { mark, .. }
                if *mark <= pipeline.settled()
                    && self.write_back.is_idle()
                    && due_pages(tables) == 0 =>
            {
                Phase::Syncing { covered: sync_slot_files(cx, tables), must_redo: false }
            }
            Phase::Syncing { covered, must_redo: true } if covered.is_empty() => {
                Phase::Writing { pages: due_pages(tables), mark: pipeline.settled() }
            }
            Phase::Syncing { covered, must_redo: false } if covered.is_empty() => {
                self.copies.begin();
                Phase::Saving { copies_left: 2, is_in_flight: false }
            }
            &mut Phase::Saving { copies_left: copies_left @ 1.., is_in_flight: false } => {
                let (side, buffer) = self.copies.next_copy(Format::First, &current.body);
                let write =
                    Operation::Write { offset: 0, buffer, sync: Some(SyncMethod::Fdatasync) };
                cx.io.submit(&files[side.index()], write, Purpose::Checkpoint(CheckpointOp::Save));
                Phase::Saving { copies_left, is_in_flight: true }
            }
            Phase::Saving { copies_left: 0, .. } if !journal.is_growing() => {
                let mut outcome =
                    truncate_files(goal, pipeline.tail().side.other(), journal, tables);
                if goal == Goal::Trim {
                    let bytes = (HEADER_BYTES + current.body.len()).next_multiple_of(PAGE_BYTES);
                    let cut = |copy: &Attached| copy.file.truncate(bytes as u64);
                    outcome = outcome.and_then(|()| files.iter().try_for_each(cut));
                }
                Phase::Punching { in_flight: 0, has_turn: true, leases: Vec::new(), outcome }
            }
            Phase::Punching { in_flight: 0, .. } if goal != Goal::Trim => return self.finish(cx),
            Phase::Punching { in_flight: in_flight @ 0, has_turn, leases, .. } => {
                *has_turn = true;
                if !self.write_back.is_idle() {
                    return;
                }
                leases.clear();
                let holes = tables.next_holes(HOLES_IN_FLIGHT_MAX);
                if holes.is_empty() {
                    return self.finish(cx);
                }
                *in_flight = holes.len();
                for Hole { file, offset, bytes, lease } in holes {
                    let purpose = Purpose::Checkpoint(CheckpointOp::PunchHole);
                    cx.io.submit(&file, Operation::PunchHole { offset, bytes }, purpose);
                    leases.extend(lease);
                }
                return;
            }
            _ => return,
        };
        cx.progress();
    }

    pub fn handle(&mut self, cx: &mut Context, tables: &mut Tables, op: CheckpointOp, done: Done) {
        match (op, self.current.as_mut().map(|current| &mut current.phase)) {
            (CheckpointOp::GrowSlots { .. } | CheckpointOp::WriteBack(_), _) => {
                self.write_back.handle(cx, tables, op, done);
            }
            (CheckpointOp::SyncSlots(id), Some(Phase::Syncing { covered, must_redo })) => {
                let covered = covered.remove(&id).expect("a file is synced once");
                let Err(error) = done.result else { return };
                // The kernel may have dropped the pages, so another sync alone would prove nothing.
                *must_redo = true;
                if tables.get_mut(id).is_none_or(|mut table| table.redo_writes(&covered)) {
                    cx.handle_write_error(error);
                } else {
                    cx.fail(&error);
                }
            }
            (CheckpointOp::Save, Some(Phase::Saving { copies_left, is_in_flight })) => {
                *is_in_flight = false;
                match done.result {
                    Ok(()) => {
                        *copies_left -= 1;
                        self.copies.wrote_copy();
                    }
                    Err(error) => cx.handle_write_error(error),
                }
            }
            (
                CheckpointOp::PunchHole,
                Some(Phase::Punching { in_flight, has_turn, outcome, .. }),
            ) => {
                *in_flight -= 1;
                *has_turn = *in_flight > 0;
                if outcome.is_ok() {
                    *outcome = done.result;
                }
            }
            _ => unreachable!("a phase lasts until its operations have ended"),
        }
    }

    fn finish(&mut self, cx: &mut Context) {
        let Some(UnderWay { request, phase: Phase::Punching { outcome, .. }, .. }) =
            self.current.take()
        else {
            unreachable!("punching is the last phase")
        };
        let shard = cx.port.id.0;
        if let Err(error) = &outcome {
            tracing::warn!(shard, %error, "cannot give back space");
        }
        cx.port.counters.checkpoints.add(1);
        self.has_closed = request.goal == Goal::Close;
        tracing::debug!(shard, clean = self.has_closed, "checkpoint complete");
        request.replies.into_iter().for_each(|reply| reply.send(outcome.clone()));
        cx.progress();
    }
}

fn due_pages(tables: &Tables) -> usize {
    tables.iter().map(|table| table.file().due_pages()).sum()
}

/// Starts a sync of each file that has been written to, and returns the pages that it covers.
fn sync_slot_files(cx: &mut Context, tables: &mut Tables) -> BTreeMap<CollectionId, Bitmap> {
    let mut covered = BTreeMap::new();
    tables.for_each_mut(|mut table| {
        if let Some(pages) = table.file_mut().take_unsynced() {
            let purpose = Purpose::Checkpoint(CheckpointOp::SyncSlots(table.id()));
            cx.io.submit(table.file().attached(), Operation::Sync, purpose);
            covered.insert(table.id(), pages);
        }
    });
    covered
}

/// `dead` is the journal file whose lap the checkpoint has ended.
fn truncate_files(
    goal: Goal,
    dead: Side,
    journal: &mut Journal,
    tables: &mut Tables,
) -> Result<()> {
    match goal {
        Goal::EndLap if journal.is_oversized(dead) => journal.truncate(dead, journal.lap_bytes()),
        Goal::EndLap => Ok(()),
        Goal::Trim => tables.truncate_files().and_then(|()| journal.truncate(dead, 0)),
        Goal::Close => Side::BOTH.into_iter().try_for_each(|side| journal.truncate(side, 0)),
    }
}
