//! Times the chores that are too slow for every step, and hands freed heap back to the kernel.
//!
//! The timer runs only while there is work, and once more after it. It never wakes an idle shard.

use std::time::{Duration, Instant};

use crate::memory::release_heap;

const INTERVAL: Duration = Duration::from_millis(500);
/// Releasing the heap takes time in proportion to the whole process's, so it has to gain this much.
const QUIET_RELEASE_BYTES_MIN: usize = 1 << 20;
const BUSY_RELEASE_BYTES_MIN: usize = 16 << 20;

/// What the interval that has just ended was like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interval {
    Busy,
    Quiet,
}

#[derive(Default)]
pub struct Upkeep {
    due_at: Option<Instant>,
    has_been_busy: bool,
    /// The most that the shard has had on the heap since that was last released.
    heap_bytes_peak: usize,
}

impl Upkeep {
    pub fn due_at(&self) -> Option<Instant> {
        self.due_at
    }

    /// Call this at the end of each step that has made progress.
    #[inline]
    pub fn note_work(&mut self, now: Instant, heap_bytes: usize) {
        self.has_been_busy = true;
        self.due_at.get_or_insert_with(|| now + INTERVAL);
        self.heap_bytes_peak = self.heap_bytes_peak.max(heap_bytes);
    }

    /// Says whether it is time for the chores.
    #[inline]
    pub fn poll(&mut self, now: Instant) -> Option<Interval> {
        self.due_at.take_if(|at| *at <= now)?;
        let was_busy = std::mem::take(&mut self.has_been_busy);
        self.due_at = was_busy.then(|| now + INTERVAL);
        Some(if was_busy { Interval::Busy } else { Interval::Quiet })
    }

    /// The allocator keeps what is freed, and only a request makes it look for whole free pages.
    pub fn release_freed_heap(&mut self, interval: Interval, heap_bytes: usize) {
        let bytes_min = match interval {
            Interval::Quiet => QUIET_RELEASE_BYTES_MIN,
            Interval::Busy => BUSY_RELEASE_BYTES_MIN.max(heap_bytes / 8),
        };
        if self.heap_bytes_peak > heap_bytes + bytes_min {
            release_heap();
            self.heap_bytes_peak = heap_bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timer_stops_after_one_quiet_interval() {
        let (mut upkeep, start) = (Upkeep::default(), Instant::now());
        assert_eq!(upkeep.due_at(), None);
        upkeep.note_work(start, 0);
        let polls = [0, 1, 1, 2, 3].map(|intervals| upkeep.poll(start + intervals * INTERVAL));
        assert_eq!(polls, [None, Some(Interval::Busy), None, Some(Interval::Quiet), None]);
        assert_eq!(upkeep.due_at(), None);
    }
}
