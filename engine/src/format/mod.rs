//! Every on-disk structure, defined once. Nothing here does I/O. Integers are little-endian.
//!
//! The decoders take any bytes at all: they never panic, and never allocate more than a small
//! multiple of their input.

pub mod checkpoint;
pub mod codec;
pub mod deadline;
pub mod geometry;
pub mod header;
pub mod history;
pub mod journal;
pub mod lineage;
pub mod manifest;
pub mod name;
pub mod routing;
pub mod slot;

use zerocopy::FromBytes;

/// The size of a page, a frame and a journal block alike.
pub const PAGE_BYTES: usize = pinslot_ring::BLOCK_BYTES;
pub const PAGE_WORDS: usize = PAGE_BYTES / 8;

/// Ten million a second take two centuries to count this far. A number from here on is refused,
/// so that no counter can overflow.
const COUNTER_END: u64 = 1 << 56;

/// Views part of an I/O buffer as words.
pub fn as_words(bytes: &[u8]) -> &[u64] {
    <[u64]>::ref_from_bytes(bytes).expect("buffers are whole aligned blocks")
}

/// Views part of an I/O buffer as words.
pub fn as_words_mut(bytes: &mut [u8]) -> &mut [u64] {
    <[u64]>::mut_from_bytes(bytes).expect("buffers are whole aligned blocks")
}
