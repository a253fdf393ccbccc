//! How much to journal between checkpoints.

use crate::format::PAGE_BYTES;
use crate::shard::limits::Limits;
use crate::shard::tables::Tables;

const LAP_BYTES_MIN: u64 = 16 << 20;
const LAP_BYTES_MAX: u64 = 4 << 30;

/// A checkpoint writes at most the pages in memory, so a lap of twice their size keeps write
/// amplification near 1.5. Once the cache is full, eviction writes most pages anyway, and a long lap
/// would only take up disk.
#[inline]
pub fn lap_bytes(limits: &Limits, tables: &Tables) -> u64 {
    limits.journal_bytes.unwrap_or_else(|| {
        let cache = tables.cache();
        let [used, capacity, index] = [cache.page_count(), cache.capacity(), cache.index_frames()]
            .map(|pages| (pages * PAGE_BYTES) as u64);
        let for_pages = if cache.is_tight() {
            capacity / 4
        } else {
            (2 * used).max(LAP_BYTES_MIN.min(capacity / 2))
        };
        // A checkpoint also saves bitmaps and digests, which grow with the index.
        (for_pages + index / 4).clamp(1 << 20, LAP_BYTES_MAX)
    })
}
