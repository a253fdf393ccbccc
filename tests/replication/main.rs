//! Replication, through the public API and the binary. Every socket is on loopback.

mod armdb;
mod authority;
mod budget;
mod child;
mod clearing;
mod commands;
mod expiring;
mod history;
mod hooks;
mod processes;
mod proxy;
mod relay;
mod renaming;
mod rescanning;
mod restoring;
mod returning;
mod sockets;
mod streaming;
mod support;
mod versions;
