//! Decides, from all the shards' journals, which cross-shard batches happened.
//!
//! Every shard journals its batches in order of id, and loses only a suffix. So a shard has its
//! part of a batch exactly when its last batch is that one or a later one. The first batch with a
//! part missing was never committed, and neither was any after it: each shard drops its journal
//! from its first marker that is not below that one.

use crate::error::Damage;
use crate::format::journal::Marker;
use crate::ids::BatchId;

/// What one shard found.
pub struct Evidence {
    /// The last batch that its checkpoint holds.
    pub checkpointed: BatchId,
    /// The markers in its journal, in order.
    pub markers: Vec<Marker>,
    /// The last batch that one of its records says was committed.
    pub witnessed: BatchId,
    /// What to report if its journal turns out to end too soon.
    pub end: Damage,
}

impl Evidence {
    fn last(&self) -> BatchId {
        self.markers.last().map_or(self.checkpointed, |marker| marker.id)
    }

    /// Returns `false` if the marker is out of order.
    pub fn add(&mut self, marker: Marker) -> bool {
        let is_next = marker.id > self.last();
        self.markers.extend(is_next.then_some(marker));
        is_next
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    /// The last batch to keep.
    pub last: BatchId,
}

impl Verdict {
    /// `evidence` is in order of shard. The damage, if any, is a batch that is known to have been
    /// committed and has lost a part.
    pub fn reach(evidence: &[Evidence]) -> (Self, Option<Damage>) {
        let markers = || evidence.iter().flat_map(|shard| &shard.markers);
        let lacking = |marker: &Marker| {
            let mut shards = marker.shards.iter().filter_map(|id| evidence.get(id.index()));
            Some((marker.id, shards.find(|shard| shard.last() < marker.id)?))
        };
        let incomplete = markers().filter_map(lacking).min_by_key(|&(id, _)| id);

        let checkpointed = evidence.iter().map(|shard| shard.checkpointed);
        let kept = markers().map(|m| m.id).filter(|&id| incomplete.is_none_or(|(cut, _)| id < cut));
        let proven = evidence.iter().map(|shard| shard.witnessed).chain(checkpointed.clone()).max();
        match incomplete {
            Some((cut, shard)) if Some(cut) <= proven => {
                // Cutting here would throw away acknowledged writes on the other shards too.
                let last = evidence.iter().map(Evidence::last).max().unwrap_or_default();
                (Self { last }, Some(shard.end.clone()))
            }
            _ => (Self { last: kept.chain(checkpointed).max().unwrap_or_default() }, None),
        }
    }
}
