//! The `pinslot` binary, run as a user runs it, on stores that the library made.

mod armdb;
mod bench;
mod conduct;
mod entries;
mod expiry;
mod rescue;
mod serde_values;
mod support;
mod transfer;
mod types;
