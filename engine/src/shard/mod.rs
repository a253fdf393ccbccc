//! A shard: the state machine that owns a share of every collection.
//!
//! ```text
//! port ─> write ─> pipeline ─> journal ─> publish ─> tables ─> checkpoint
//!   └───> read <───────────── snapshots <────┘         │
//!           ^──────────────────────────────────────────┘
//! ```
//!
//! Each module is one component. It keeps its fields to itself, and is handed the others that it
//! works on as arguments, together with the [`Context`](context::Context).
//! [`Shard`](wiring::Shard) owns them all, and decides only whose turn it is.

mod blob_io;
mod budget;
mod checkpoint;
mod compaction;
mod context;
mod io;
mod journal;
mod limits;
mod pipeline;
mod publish;
mod read;
pub mod recovery;
mod snapshots;
mod stop;
mod sweeper;
mod tables;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
pub mod thread;
mod upkeep;
mod wiring;
mod write;

pub use self::limits::Limits;
#[cfg(test)]
pub use self::wiring::{Shard, Turn};
