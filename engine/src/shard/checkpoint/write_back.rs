//! Writes dirty pages to the slot files, for a checkpoint or to make room in the cache.
//!
//! It works in rounds, one at a time, so two writes of a page are never in flight together. A
//! round copies its pages first, and writes them only once every change in the copies has
//! settled: a slot file never holds what the journal could lose.

use pinslot_ring::{Buffer, Operation};

use crate::format::geometry::{Pages, file_bytes};
use crate::format::{PAGE_BYTES, as_words_mut};
use crate::ids::{ChangeNo, CollectionId, PageNo};
use crate::shard::context::Context;
use crate::shard::io::{CheckpointOp, Done, Purpose};
use crate::shard::pipeline::Pipeline;
use crate::shard::tables::Tables;

const GROWTH_BYTES_MIN: u64 = 64 << 10;
const GROWTH_BYTES_MAX: u64 = 64 << 20;

/// How large a round is.
#[derive(Clone, Copy)]
pub enum Pace {
    /// Small enough that commits hardly notice.
    Gentle,
    Brisk,
}

struct Round {
    collection: CollectionId,
    /// Copied, and not yet submitted. A round's pages are pinned until their writes end.
    runs: Vec<(Pages, Buffer)>,
    not_before: ChangeNo,
    in_flight: usize,
}

#[derive(Default)]
pub struct WriteBack {
    round: Option<Round>,
    /// Where the last round ended. Going on from there gives hot pages time to gather changes.
    next_page: u32,
}

impl WriteBack {
    pub fn is_idle(&self) -> bool {
        self.round.is_none()
    }

    /// Copies some of a table's dirty pages. The last round has to have ended.
    pub fn begin_round(
        &mut self,
        cx: &mut Context,
        pipeline: &mut Pipeline,
        tables: &mut Tables,
        (collection, pace): (CollectionId, Pace),
    ) {
        let mut table = tables.get_mut(collection).expect("it was just chosen");
        let (run_pages_max, mut runs) = (cx.limits.transfer_pages(), Vec::new());
        let mut pages_left = match pace {
            Pace::Gentle => run_pages_max.div_ceil(2),
            Pace::Brisk => 2 * run_pages_max,
        };
        while let Some(run) =
            table.pin_dirty_run(PageNo(self.next_page), pages_left.min(run_pages_max))
        {
            let mut buffer = cx.io.buffer(run.bytes());
            table.copy_cached(run, as_words_mut(&mut buffer));
            runs.push((run, buffer));
            pages_left -= run.count();
            self.next_page = run.end;
        }
        let not_before = pipeline.published();
        pipeline.hurry(not_before);
        self.round = Some(Round { collection, runs, not_before, in_flight: 0 });
        cx.progress();
    }

    /// Starts the round's writes once it may, or first makes room for them in the file.
    pub fn submit(&mut self, cx: &mut Context, pipeline: &Pipeline, tables: &mut Tables) {
        let Some(round) = &mut self.round else { return };
        if round.in_flight > 0 || round.not_before > pipeline.settled() {
            return;
        }
        cx.progress();
        let end = round.runs.iter().map(|(run, _)| run.end).max();
        let (Some(mut table), Some(end)) = (tables.get_mut(round.collection), end) else {
            self.round = None;
            return;
        };
        let (needed, offset) = (file_bytes(end), table.file().allocated_bytes());
        if needed > offset {
            // Growing in steps keeps the file in few extents, and lets writes to it run together.
            let step = (needed / 32).clamp(GROWTH_BYTES_MIN, GROWTH_BYTES_MAX);
            let to_bytes =
                (needed.max(file_bytes(table.extent())) + step).next_multiple_of(PAGE_BYTES as u64);
            let purpose = Purpose::Checkpoint(CheckpointOp::GrowSlots { to_bytes });
            let allocate = Operation::Allocate { offset, bytes: to_bytes - offset };
            cx.io.submit(table.file().attached(), allocate, purpose);
            round.in_flight = 1;
            return;
        }
        round.in_flight = round.runs.len();
        for (run, buffer) in round.runs.drain(..) {
            table.file_mut().mark_unsynced(run);
            let purpose = Purpose::Checkpoint(CheckpointOp::WriteBack(run));
            cx.io.write(table.file().attached(), run.file_offset(), buffer, purpose);
        }
    }

    /// After an error the round stays, and tries again when there is space.
    pub fn handle(&mut self, cx: &mut Context, tables: &mut Tables, op: CheckpointOp, done: Done) {
        let round = self.round.as_mut().expect("a round was in flight");
        round.in_flight -= 1;
        match (done.result, op, tables.get_mut(round.collection)) {
            (Ok(()), CheckpointOp::GrowSlots { to_bytes }, Some(mut table)) => {
                table.file_mut().set_allocated_bytes(to_bytes);
            }
            (Ok(()), CheckpointOp::WriteBack(run), Some(mut table)) => table.unpin_run(run),
            (Ok(()), ..) => {}
            (Err(error), ..) => {
                if let CheckpointOp::WriteBack(run) = op {
                    round.runs.push((run, done.buffer.expect("a write returns its buffer")));
                }
                cx.handle_write_error(error);
            }
        }
        self.round.take_if(|round| round.in_flight == 0 && round.runs.is_empty());
    }
}
