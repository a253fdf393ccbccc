//! Memory, disk space and the work of each operation follow what a store holds now, and not what
//! it once held; limits hold; and the statistics are true.
//!
//! Nothing here is timed. What the engine does in the background is polled for, and work is read
//! from its counters. `--nocapture` shows every figure beside its bound. A test that needs a
//! cgroup or locked memory and lacks it says so on standard error.

mod commitment;
mod container;
mod history;
mod hooks;
mod index_limit;
mod reclaiming;
mod snapshots;
mod support;
