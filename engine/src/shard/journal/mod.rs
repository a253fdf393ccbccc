//! The journal: writes the pipeline's groups to the disk, one at a time, and syncs each.
//!
//! It is two files, used in turn. A *lap* is the run of records from the start of one file. A
//! checkpoint starts a lap in the other file, and once it is complete the lap before is dead. A
//! record takes whole blocks, so no acknowledged block is written again until its lap is dead.
//!
//! Records go only where zeros have been written. A commit then changes no metadata, which makes
//! it faster, and can find the disk full only where overwrites are copied. Any other error from
//! one is fatal.
//!
//! # A commit that finds the disk full
//!
//! A write that is refused never happens, now or after any crash. So the groups that are not
//! durable are *withdrawn*, and their callers refused, only if all of this holds:
//!
//! - none of their writes is acknowledged, which rules out `Durability::Batched`;
//! - no other shard depends on them through a batch;
//! - the record that failed cannot be whole on the disk.
//!
//! A withdrawn record may have been written in part. Its header is erased, durably, before another
//! record is written; otherwise a crash could leave it with the sectors that it lacks.
//!
//! In any other case the journal is *stalled*: the groups are kept, and the record is written again,
//! all of it, at each retry. Whatever would have to wait behind it is refused meanwhile, on this
//! shard and on those whose batches cannot commit without it.

mod commit;
mod files;

pub use self::commit::{Journal, Withdrawal};
