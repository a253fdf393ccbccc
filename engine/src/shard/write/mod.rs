//! The write path: takes requests in order, and stages their writes in the pipeline.
//!
//! - Writes, and whatever must see the writes before it, take effect in the order of one queue.
//! - The one exception cannot be seen. A write that waits for the disk is *parked*, and writes to
//!   other keys may pass it.
//! - A write is first *planned*, which can wait or fail and can be undone, and then *staged*, which
//!   cannot fail. An atomic request plans all of its ops before it stages any.
//! - Plans hold only while nothing else is staged, so a job with plans keeps the head of the queue.

mod expiry;
mod job;
mod parked;
mod plan;
mod queue;
mod stage;
mod writer;

pub use self::plan::WritePath;
pub use self::writer::{Admitted, Writer};
