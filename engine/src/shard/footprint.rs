//! Counts a shard's memory, and holds its indexes to their limit.

use super::Shard;
use crate::error::Error;
use crate::format::PAGE_BYTES;
use crate::memory::account::Use;

impl Shard {
    /// Whether the indexes would be over their limit with `more_bytes`, were all that is staged
    /// to add keys.
    #[inline]
    pub(super) fn index_is_full(&self, more_bytes: usize) -> bool {
        let staged_bytes = 16 * (self.pipeline.staged.0 - self.pipeline.published.0) as usize;
        self.index_bytes() + staged_bytes + more_bytes > self.limits.index_bytes_max
    }

    pub(super) fn index_full_error(&self) -> Error {
        Error::OutOfMemory(format!(
            "the indexes of shard {} need more than their {} bytes; raise Config::index_bytes_max",
            self.port.id, self.limits.index_bytes_max
        ))
    }

    #[inline]
    pub(super) fn index_bytes(&self) -> usize {
        self.port.counters.memory.bytes(Use::Index)
    }

    pub(super) fn count_bookkeeping_bytes(&mut self) {
        self.bookkeeping_bytes = self.tables.values().map(|table| table.bookkeeping_bytes()).sum();
    }

    pub(super) fn report_memory(&mut self) {
        self.cache.lent_pages = (self.views.bytes() + self.bookkeeping_bytes) / PAGE_BYTES;
        self.charges[0].set(self.cache.pages() * PAGE_BYTES);
        self.charges[1].set(self.views.bytes());
    }
}
