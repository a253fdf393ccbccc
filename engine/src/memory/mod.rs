//! The memory that one shard writes and any thread reads, without locks.
//!
//! All of it is atomics, and none of it moves or is unmapped while a reader can reach it. A reader
//! copies optimistically and then asks two questions: did the slot change (its head is a sequence
//! lock), and was any memory put to a new use meanwhile (the [`Recycler`](recycler::Recycler))?
//! Readers write nothing that is shared, bar a page's first reference since the cache last looked.
//!
//! Memory follows what a store holds now: indexes merge as keys go, and the arena gives frames back
//! to the kernel. What is held is charged to the shard's [`Account`](account::Account).

pub mod account;
pub mod arena;
pub mod bitmap;
mod growable;
pub mod index;
pub mod ordered;
pub mod pages;
pub mod recycler;
mod region;
pub mod root;
mod sequence;
pub mod shared_table;
#[cfg(test)]
mod tests;

pub use self::region::{STEP_BYTES_MAX, prefetch, release_heap};
