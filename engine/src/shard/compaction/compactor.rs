//! Takes one pass after another through its stages.

use super::sweep::{Found, Round, RoundBounds, Sweep};
use super::trigger::Trigger;
use crate::error::{Error, Result};
use crate::ids::HashSeed;
use crate::link::backlog::Backlog;
use crate::link::ops::Ops;
use crate::link::reply::{self, Receipt, Reply};
use crate::link::request::Outcome;
use crate::memory::release_heap;
use crate::shard::checkpoint::{Checkpointer, Goal};
use crate::shard::context::Context;
use crate::shard::io::LoadId;
use crate::shard::snapshots::Snapshots;
use crate::shard::stop::Stop;
use crate::shard::tables::Tables;

enum Stage {
    Searching,
    Loading(LoadId),
    /// Until the snapshots hold less than this.
    Yielding {
        snapshot_bytes: usize,
    },
    /// A round is waiting for [`Compactor::take_moves`].
    Offering(Box<Round>),
    Moving(Receipt<Outcome>),
    Trimming {
        checkpoints_left: u8,
        last: Option<Receipt<()>>,
    },
    Packing,
}

const TRIMMING: Stage = Stage::Trimming { checkpoints_left: 2, last: None };

struct Pass {
    stage: Stage,
    sweep: Sweep,
    /// There are none if it started by itself.
    replies: Vec<Reply<()>>,
    /// It is trimming ahead of moves that it could not make, so another pass follows it.
    was_held_up: bool,
}

impl Pass {
    fn new(replies: Vec<Reply<()>>) -> Self {
        Self { stage: Stage::Searching, sweep: Sweep::START, replies, was_held_up: false }
    }

    fn is_requested(&self) -> bool {
        !self.replies.is_empty()
    }
}

/// When moves would be queued.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    AheadOfWrite,
    Background,
}

pub struct Compactor {
    seed: HashSeed,
    pass: Option<Pass>,
    /// Those who wait for the next pass.
    requests: Vec<Reply<()>>,
    trigger: Trigger,
    /// There is one once this has been a replication leader.
    backlog: Option<BacklogShare>,
}

/// Keeps moves from pushing an absent follower out of a leader's backlog. They may take a quarter of
/// it at once, and after that only as much as callers' writes do.
struct BacklogShare {
    bytes_max: usize,
    credit_bytes: usize,
}

impl BacklogShare {
    fn credit_bytes_max(&self) -> usize {
        self.bytes_max / 4
    }

    #[inline]
    fn earn(&mut self, bytes: usize) {
        self.credit_bytes = (self.credit_bytes + bytes).min(self.credit_bytes_max());
    }
}

impl Compactor {
    pub fn new(seed: HashSeed) -> Self {
        let (pass, requests, trigger, backlog) = Default::default();
        Self { seed, pass, requests, trigger, backlog }
    }

    /// Asks for a whole pass that begins after now.
    pub fn request(&mut self, reply: Reply<()>) {
        self.requests.push(reply);
    }

    /// Notes that a caller has sent writes of about `bytes`, or dropped a collection.
    #[inline]
    pub fn note_change(&mut self, bytes: usize) {
        self.trigger.note_change();
        if let Some(share) = &mut self.backlog {
            share.earn(bytes);
        }
    }

    pub fn note_subscriber(&mut self, backlog: &Backlog) {
        let bytes_max = backlog.bytes_max();
        self.backlog.insert(BacklogShare { bytes_max, credit_bytes: 0 }).earn(bytes_max);
    }

    /// Starts a pass if one is called for. Call this at intervals.
    pub fn review(&mut self, cx: &mut Context, tables: &mut Tables, is_journal_oversized: bool) {
        let bytes_min = cx.limits.transfer_bytes as u64;
        let review = self.trigger.review(tables.measure_space(), bytes_min, is_journal_oversized);
        if !review.calls_for_pass {
            return;
        }
        match &mut self.pass {
            None => self.pass = Some(Pass::new(Vec::new())),
            Some(pass) => match pass.stage {
                Stage::Offering(_) if !review.is_resting => return,
                // What it is waiting for may never come.
                Stage::Offering(_) | Stage::Yielding { .. } => {
                    (pass.stage, pass.was_held_up) = (TRIMMING, true);
                }
                _ => return,
            },
        }
        cx.progress();
    }

    /// The next round of moves, to be queued at once, if there is one and it may go now.
    #[inline]
    pub fn take_moves(
        &mut self,
        cx: &Context,
        snapshots: &Snapshots,
        occasion: Occasion,
    ) -> Option<(Ops, Reply<Outcome>)> {
        let pass = self.pass.as_mut()?;
        let is_requested = pass.is_requested();
        let Stage::Offering(round) = &mut pass.stage else { return None };
        if let Some(share) = self.backlog.as_mut().filter(|_| !is_requested) {
            // One large value can be more than all the credit that there ever is.
            let bytes = round.bytes.min(share.credit_bytes_max());
            // The round may have waited here since before a snapshot was taken.
            let fits = snapshots.is_empty() || round.saved_bytes <= snapshots.room_for_moves(cx);
            if occasion != Occasion::AheadOfWrite || !fits || bytes > share.credit_bytes {
                return None;
            }
            share.credit_bytes -= bytes;
        }
        let (ops, (reply, receipt)) = (std::mem::take(&mut round.ops), reply::pair());
        pass.stage = Stage::Moving(receipt);
        Some((ops, reply))
    }

    /// Moves the pass on to its next stage, if it is ready to.
    #[inline]
    pub fn advance(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        snapshots: &Snapshots,
        checkpointer: &mut Checkpointer,
    ) {
        if !self.requests.is_empty() && !self.pass.as_ref().is_some_and(Pass::is_requested) {
            // This replaces a pass that started by itself. What that has under way is harmless.
            self.pass = Some(Pass::new(std::mem::take(&mut self.requests)));
        }
        let Some(pass) = &mut self.pass else { return };
        let bounds = RoundBounds {
            snapshots: (!pass.is_requested()).then_some(snapshots),
            backlog_bytes: self.backlog.as_ref().map(|it| it.bytes_max),
        };
        let next = match &mut pass.stage {
            _ if cx.port.is_closing() => Err(Error::Closed),
            _ if cx.failure().is_some() => Err(cx.failure().expect("it was just seen").clone()),
            Stage::Searching => match pass.sweep.search(cx, tables, self.seed, bounds) {
                Ok(Found::Round(round)) => Ok(Stage::Offering(round)),
                Ok(Found::NoRoom) => Ok(Stage::Yielding { snapshot_bytes: snapshots.bytes(cx) }),
                Ok(Found::Nothing) => Ok(TRIMMING),
                Err(Stop::Load(load)) => Ok(Stage::Loading(load)),
                Err(Stop::Wait) => return,
                Err(Stop::Refuse(error)) => Err(error),
            },
            Stage::Yielding { snapshot_bytes }
                if snapshots.is_empty() || snapshots.bytes(cx) < *snapshot_bytes =>
            {
                Ok(Stage::Searching)
            }
            Stage::Yielding { .. } | Stage::Loading(_) | Stage::Offering(_) => return,
            Stage::Moving(receipt) => match receipt.try_answer() {
                None => return,
                Some(Ok(_) | Err(Error::NoSuchCollection(_))) => Ok(Stage::Searching),
                Some(Err(error)) => Err(error),
            },
            Stage::Trimming { checkpoints_left, last } => {
                let Some(result) = last.as_mut().map_or(Some(Ok(())), Receipt::try_answer) else {
                    return;
                };
                result.map(|()| match checkpoints_left.checked_sub(1) {
                    Some(checkpoints_left) => {
                        let (reply, receipt) = reply::pair();
                        checkpointer.request(Goal::Trim, Some(reply));
                        Stage::Trimming { checkpoints_left, last: Some(receipt) }
                    }
                    None => {
                        tables.allow_packing();
                        Stage::Packing
                    }
                })
            }
            Stage::Packing if tables.is_packing() => return,
            Stage::Packing => {
                release_heap();
                return self.finish(cx, tables, Ok(()));
            }
        };
        match next {
            Ok(stage) => pass.stage = stage,
            Err(error) => self.finish(cx, tables, Err(error)),
        }
        cx.progress();
    }

    pub fn handle_load(
        &mut self,
        cx: &mut Context,
        tables: &mut Tables,
        load: LoadId,
        result: &Result<()>,
    ) {
        if let Some(pass) = &mut self.pass
            && matches!(pass.stage, Stage::Loading(awaited) if awaited == load)
        {
            pass.stage = Stage::Searching;
            if result.is_err() {
                self.finish(cx, tables, result.clone());
            }
        }
    }

    fn finish(&mut self, cx: &mut Context, tables: &mut Tables, result: Result<()>) {
        let pass = self.pass.take().expect("it was under way");
        self.trigger.note_pass(result.is_ok().then(|| tables.measure_space()));
        self.pass = (result.is_ok() && pass.was_held_up).then(|| Pass::new(Vec::new()));
        tracing::debug!(shard = cx.port.id.0, ?result, "compaction has ended");
        pass.replies.into_iter().for_each(|reply| reply.send(result.clone()));
        cx.progress();
    }
}
