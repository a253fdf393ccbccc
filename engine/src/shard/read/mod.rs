//! The reads that callers could not do for themselves, served from what has been published.
//!
//! Reads never wait for writes, and one that waits for the disk holds up no other.

mod lookup;
mod reader;
mod scrub;

pub use self::lookup::ReadPath;
pub use self::reader::Reader;
pub use self::scrub::Scrubber;
