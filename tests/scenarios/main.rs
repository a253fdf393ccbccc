//! The library as its users see it: scenarios on real files, through the public API only.
//!
//! No test depends on how fast the machine is. One that has to wait does so for a condition, and a
//! watchdog turns a hang into a failure that names the test.

mod asynchronous;
mod backpressure;
mod bank;
mod batches;
mod budget;
mod bytes;
mod cancellation;
mod closing;
mod collections;
mod expiry;
mod hooks;
mod model;
mod opening;
mod order;
mod queued;
mod removal;
mod renaming;
mod serializability;
mod snapshots;
mod space;
mod stats;
mod support;
mod traits;
mod transactions;
mod trees;
mod types;
mod wakers;
