//! The tables: a shard's share of each collection, as far as it has been published, and the cache
//! that their pages are in.
//!
//! - A table's bitmap is the only authority on which slots hold keys. What a free slot contains is
//!   never trusted. After a [clear], the bitmap may also have slots that are retired.
//! - A page that is not in memory has its occupied slots current on disk, and matches its digest.
//! - A page stays in memory, and in its frame, while it is pinned. A dirty one stays in memory,
//!   unless it holds no slot and a checkpoint is about to give it back.
//!
//! Read a table through [`Table`], and change it through [`TableMut`].

mod allocator;
mod apply;
mod blobs;
mod cache;
mod clear;
mod deadlines;
mod extents;
mod hooks;
mod inspect;
mod loads;
mod prefetch;
mod restore;
mod retired;
mod set;
mod slot_file;
mod space;
#[cfg(test)]
mod space_tests;
mod table;
mod table_mut;

pub use self::blobs::Blobs;
pub use self::deadlines::Deadlines;
pub use self::inspect::{Chunk, Flaw, Stretch};
pub use self::prefetch::{BURST_OPS, Burst, next_burst};
pub use self::retired::Retirement;
pub use self::set::{READAHEAD_PAGES, Tables};
pub use self::space::{Hole, Space};
pub use self::table::Table;
pub use self::table_mut::TableMut;
