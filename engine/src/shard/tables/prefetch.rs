//! Asks for the slots of ops that are still to come, from the disk or into the CPU's cache.
//!
//! It works in bursts. A prefetch that misses the TLB holds up the instructions behind it, so the
//! misses overlap only if little lies between them.

use smallvec::SmallVec;

use super::set::Tables;
use super::table::Table;
use crate::ids::{CollectionId, KeyHash};
use crate::link::ops::{OpCursor, Ops};
use crate::shard::context::Context;
use crate::shard::pipeline::{Effect, SlotChange};

pub const BURST_OPS: usize = 64;
/// How many more ops to keep on their way when they may have to come from the disk.
const DISK_LEAD_OPS: usize = 96;

pub type Burst = SmallVec<[(CollectionId, KeyHash); BURST_OPS]>;

/// The ops to ask for before going on with the `current` one, if it is time to. `ahead` is at the
/// first that has not been asked for, and is moved along.
#[inline]
pub fn next_burst(
    tables: &Tables,
    ops: &Ops,
    current: OpCursor,
    ahead: &mut OpCursor,
) -> Option<Burst> {
    let lead = if tables.cache.is_tight() { DISK_LEAD_OPS } else { 0 };
    (ahead.passed < ops.count() && ahead.passed <= current.passed + lead)
        .then(|| std::iter::from_fn(|| ops.skim(ahead)).take(BURST_OPS).collect())
}

impl Tables {
    pub fn prefetch(&mut self, cx: &mut Context, burst: &Burst) {
        let runs = || burst.chunk_by(|a, b| a.0 == b.0).map(|run| (run[0].0, run));
        for (collection, run) in runs() {
            let Some(table) = self.get(collection) else { continue };
            run.iter().for_each(|&(_, hash)| table.shared.prefetch_index(hash));
        }
        let mut missing = Vec::new();
        for (collection, run) in runs() {
            let Some(table) = self.get(collection) else { continue };
            for &(_, hash) in run {
                if let Some(span) = table.shared.prefetch_slot(table.shape, hash) {
                    missing.push((collection, span));
                }
            }
        }
        for (collection, span) in missing {
            self.load(cx, collection, span.pages());
        }
    }
}

impl Table {
    /// Asks for all that applying `changes` will touch. A sync is long enough for their slots to have
    /// left the CPU's cache since they were staged.
    #[inline]
    pub fn prefetch_changes(&self, changes: &[SlotChange], payload: &[u64]) {
        changes.iter().for_each(|change| self.shared.pages.prefetch_cached(change.cached));
        let of_keys = changes.iter().filter(|change| change.effect != Effect::Update);
        of_keys.clone().for_each(|change| self.shared.prefetch_index(change.hash));
        if let Some(tree) = &self.tree {
            tree.prefetch(
                of_keys.filter_map(|change| Some(self.shape.decode(change.image(payload))?.key)),
            );
        }
    }
}
