//! The engine on unfriendly hosts: killed, filtered, limited, interrupted and out of space.
//!
//! Nothing is mocked but the answers to some system calls. A test that changes its process, or
//! that could hang, runs in a child. One that needs root, loop devices or cgroups and lacks them
//! says so on standard error.

mod checker;
mod cores;
mod creation;
mod disks;
mod faults;
mod fork;
mod full;
mod handles;
mod idle;
mod kill;
mod limits;
mod locks;
mod panics;
mod sandbox;
mod support;
#[path = "../../examples/power_cut/workload/mod.rs"]
mod workload;
