//! Replication, through the public API and the binary. Every socket is on loopback.

mod armdb;
mod authority;
mod budget;
mod child;
mod commands;
mod history;
mod hooks;
mod processes;
mod proxy;
mod rescanning;
mod restoring;
mod returning;
mod sockets;
mod streaming;
mod support;
