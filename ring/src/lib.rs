//! Completion-based file I/O with owned, aligned buffers.

mod interface;

pub use interface::*;
