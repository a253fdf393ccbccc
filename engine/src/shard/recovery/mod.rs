//! Brings a shard up from its files. Every open goes this way, on all shards in parallel.
//!
//! 1. [`Recovery::begin`] reads the checkpoint and, unless the shard closed cleanly, the journal.
//!    It syncs them, so that no later recovery can find less than this one did.
//! 2. The opener weighs all the shards' [`Evidence`], and reaches one [`Verdict`].
//! 3. [`Recovery::finish`] replays, rebuilds the indexes, and takes a checkpoint under a new salt.
//!    That makes the verdict permanent, and no shard takes a write until all have done it.
//!
//! A crash at any point leaves either the old checkpoint and its journal, untouched, or the new.

mod journal_reader;
mod loss;
mod rebuild;
mod replay;
mod sequence;
mod setup;
mod verdict;

pub use self::loss::DamageReport;
pub use self::sequence::Recovery;
pub use self::setup::Setup;
pub use self::verdict::{Evidence, Verdict};
