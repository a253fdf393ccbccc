//! What passes between callers and shards, and between one shard and another.

#[cfg_attr(not(feature = "replication"), allow(dead_code))]
pub mod backlog;
pub mod barrier;
pub mod bundle;
pub mod caller;
pub mod changed;
#[cfg(test)]
mod changed_tests;
pub mod clock;
pub mod contested;
pub mod coordinator;
pub mod counters;
pub mod dispatcher;
pub mod fetched;
pub mod futex;
pub mod hook_queue;
pub mod key_interval;
pub mod key_log;
pub mod memory_pool;
pub mod ops;
pub mod port;
pub mod priority;
pub mod rendezvous;
pub mod reply;
pub mod request;
pub mod retainer;
pub mod signal;
pub mod sleep;
pub mod spin;
pub mod throttle;
pub mod wait;
pub mod write_buffer;
