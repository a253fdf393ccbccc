//! What passes between callers and shards, and between one shard and another.

#[cfg_attr(not(feature = "replication"), allow(dead_code))]
pub mod backlog;
pub mod bell;
pub mod caller;
pub mod doorbell;
pub mod fetched;
pub mod gate;
pub mod hook_queue;
pub mod intake;
pub mod joint;
pub mod marks;
pub mod meter;
pub mod ops;
pub mod port;
pub mod reply;
pub mod request;
pub mod signal;
pub mod spin;
pub mod throttle;
pub mod wait;
