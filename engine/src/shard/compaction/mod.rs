//! Compaction, which keeps the files, and so the cache, in proportion to what the tables hold now.
//!
//! A *pass* moves keys from the top of each slot file into the gaps below, a round at a time and as
//! ordinary writes. Two checkpoints then cut the files and punch out their vacant pages; it takes
//! two, since each frees one of the journal's files. Last, the frames are packed.
//!
//! A pass starts when `shrink` asks for one, or when waste has lasted for a while. One that starts
//! by itself is not to be noticed, so:
//!
//! - There is none until a caller has changed something in this opening.
//! - Snapshots have to save each slot that moves. Moves never take them past a quarter of their
//!   limit.
//! - On a replication leader, it moves keys only just ahead of a caller's write, and within a share
//!   of the backlog. An idle leader's history stands still, so a follower that has caught up with it
//!   can take over at any time.
//!
//! A pass that is *held up* by one of the last two rules gives back what is vacant already, and
//! waits to do the rest.

mod compactor;
mod sweep;
mod trigger;

pub use self::compactor::{Compactor, Occasion};
