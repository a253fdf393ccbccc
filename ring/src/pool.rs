//! A ring's spare buffers: the few that it registered, and a bounded number from the heap.
//!
//! Each lent buffer keeps the pool alive, so registered memory outlives both its ring and its
//! borrowers.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::buffer::{Loan, Memory};
use crate::{BLOCK_BYTES, Buffer, lock};

/// Heap buffers are recycled in powers of two, from one block to 256 KiB.
const CLASSES: usize = 7;
const RECYCLED_BYTES_MAX: usize = 1 << 20;
/// Requests up to this size come by the hundred, so they leave half the registered buffers alone.
const SMALL_BYTES_MAX: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct Pool {
    spares: Mutex<Spares>,
    withheld_from_small: usize,
    /// Of all its buffers, whether spare or lent.
    bytes: AtomicUsize,
}

#[derive(Default)]
struct Spares {
    registered: Vec<(u16, Memory)>,
    recycled: [Vec<Memory>; CLASSES],
    recycled_bytes: usize,
}

impl Pool {
    /// A pool that starts with these equal buffers, in the order of their registration.
    pub(crate) fn new(registered: Vec<Memory>) -> Self {
        let withheld_from_small = registered.len() / 2;
        let bytes = AtomicUsize::new(registered.iter().map(Memory::bytes).sum());
        let registered = (0..=u16::MAX).zip(registered).collect();
        Self {
            spares: Mutex::new(Spares { registered, ..Spares::default() }),
            withheld_from_small,
            bytes,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(crate) fn lend(self: &Arc<Self>, bytes: usize) -> Buffer {
        let loan = |registration| Loan { pool: Arc::clone(self), registration };
        let withheld = if bytes <= SMALL_BYTES_MAX { self.withheld_from_small } else { 0 };
        let mut spares = lock(&self.spares);
        if spares.registered.len() > withheld
            && let Some((index, memory)) = spares.registered.pop_if(|last| bytes <= last.1.bytes())
        {
            return Buffer::lent(memory, bytes, loan(Some(index)));
        }
        let class = class_of(bytes);
        let recycled = spares.recycled.get_mut(class).and_then(Vec::pop);
        spares.recycled_bytes -= recycled.as_ref().map_or(0, Memory::bytes);
        drop(spares);
        if class >= CLASSES {
            return Buffer::zeroed(bytes);
        }
        let memory = recycled.unwrap_or_else(|| {
            self.bytes.fetch_add(BLOCK_BYTES << class, Relaxed);
            Memory::new(&[], BLOCK_BYTES << class)
        });
        Buffer::lent(memory, bytes, loan(None))
    }

    pub(crate) fn take_back(&self, memory: Memory, registration: Option<u16>) {
        let mut spares = lock(&self.spares);
        if let Some(index) = registration {
            spares.registered.push((index, memory));
        } else if spares.recycled_bytes + memory.bytes() <= RECYCLED_BYTES_MAX {
            spares.recycled_bytes += memory.bytes();
            spares.recycled[class_of(memory.bytes())].push(memory);
        } else {
            self.bytes.fetch_sub(memory.bytes(), Relaxed);
        }
    }
}

fn class_of(bytes: usize) -> usize {
    bytes.div_ceil(BLOCK_BYTES).next_power_of_two().ilog2() as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_requests_leave_registered_buffers_for_large_ones() {
        let pool = Arc::new(Pool::new((0..4).map(|_| Memory::new(&[], 256 << 10)).collect()));
        let lend_all = |bytes| (0..64).map(|_| pool.lend(bytes)).collect::<Vec<_>>();
        let registered =
            |lent: &[Buffer]| lent.iter().filter_map(|buffer| buffer.registration(&pool)).count();
        let (small, large) = (lend_all(4096), lend_all(64 << 10));
        assert_eq!((registered(&small), registered(&large)), (2, 2));
        assert_eq!(small[0].registration(&Arc::default()), None);

        std::thread::spawn(move || drop((small, large))).join().unwrap();
        assert!((1..=RECYCLED_BYTES_MAX).contains(&lock(&pool.spares).recycled_bytes));
        assert_eq!(pool.bytes(), 4 * (256 << 10) + lock(&pool.spares).recycled_bytes);
        assert_eq!(registered(&lend_all(257 << 10)), 0);
        assert_eq!(registered(&lend_all(256 << 10)), 4);
    }
}
