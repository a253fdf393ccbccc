//! An array of atomics that grows without moving: each segment is twice the size of the last.

use std::sync::OnceLock;

use crate::sync::AtomicU32;

const FIRST_SEGMENT_BITS: u32 = 6;

#[derive(Default)]
pub struct Grow {
    segments: [OnceLock<Box<[AtomicU32]>>; 32],
}

impl Grow {
    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&AtomicU32> {
        let (segment, within) = locate(index);
        self.segments.get(segment)?.get()?.get(within)
    }

    /// The element at `index`, which starts as zero.
    pub fn get_or_grow(&self, index: usize) -> &AtomicU32 {
        let (segment, within) = locate(index);
        &self.segments[segment].get_or_init(|| zeros(1 << (segment as u32 + FIRST_SEGMENT_BITS)))
            [within]
    }
}

pub fn zeros(count: usize) -> Box<[AtomicU32]> {
    std::iter::repeat_with(|| AtomicU32::new(0)).take(count).collect()
}

#[inline(always)]
fn locate(index: usize) -> (usize, usize) {
    let shifted = index + (1 << FIRST_SEGMENT_BITS);
    let bits = shifted.ilog2();
    ((bits - FIRST_SEGMENT_BITS) as usize, shifted - (1 << bits))
}
