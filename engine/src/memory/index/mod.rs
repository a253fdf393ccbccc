//! The hash index, from a key's hash to the slots that may hold it.
//!
//! This is extendible hashing: a directory picks a segment by the top bits of a 32-bit tag, and a
//! segment is one frame of entries. A full segment splits in two by the next bit, and two such
//! halves, called buddies, merge again once they are sparse. So neither growth nor shrinkage pauses
//! the shard, and since entries carry their tags, neither reads keys, which may be on disk.
//!
//! An entry never moves within a frame. Segments are rebuilt in new frames, and the old ones are
//! recycled, so a reader that its [`Recycler`](super::recycler::Recycler) stamp still covers has
//! missed nothing.

mod reader;
mod segment;
mod writer;

pub use self::reader::Index;
pub use self::segment::Tag;
pub use self::writer::IndexWriter;
