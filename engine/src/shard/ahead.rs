//! Asks for the slots of ops that are still to come, from the disk or into the CPU's cache.
//!
//! It works in bursts. A prefetch that misses the TLB holds up the instructions behind it, so the
//! misses overlap only if little lies between them.

use smallvec::SmallVec;

use super::Shard;
use crate::ids::{CollectionId, KeyHash};
use crate::link::ops::{OpCursor, Ops};

pub const BURST_OPS: usize = 64;
/// How many more ops to keep on their way when they may have to come from the disk.
const DISK_LEAD_OPS: usize = 96;

pub type Burst = SmallVec<[(CollectionId, KeyHash); BURST_OPS]>;

impl Shard {
    /// `ahead` is at the first op that has not been asked for.
    #[inline]
    pub(super) fn look_ahead(&mut self, ops: &Ops, current: OpCursor, ahead: &mut OpCursor) {
        let lead = if self.cache.is_tight() { DISK_LEAD_OPS } else { 0 };
        while ahead.passed < ops.count() && ahead.passed <= current.passed + lead {
            self.prefetch(&std::iter::from_fn(|| ops.skim(ahead)).take(BURST_OPS).collect());
        }
    }

    pub(super) fn prefetch(&mut self, burst: &Burst) {
        burst.iter().for_each(|&(_, hash)| self.pipeline.chains.prefetch(hash));
        let runs = || burst.chunk_by(|a, b| a.0 == b.0).map(|run| (run[0].0, run));
        for (collection, run) in runs() {
            let Some(table) = self.tables.get(&collection) else { continue };
            run.iter().for_each(|&(_, hash)| table.shared.prefetch_index(hash));
        }
        let mut missing = Vec::new();
        for (collection, run) in runs() {
            let Some(table) = self.tables.get(&collection) else { continue };
            for &(_, hash) in run {
                if let Some(span) = table.shared.prefetch_slot(table.shape, hash) {
                    missing.push((collection, span));
                }
            }
        }
        for (collection, span) in missing {
            self.load(collection, span.pages());
        }
    }
}
