//! Values as they leave a shard: small ones whole, and large ones by reference.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::format::slot::{BlobRef, Stored};

/// A blob's space is not reused while a lease on it exists.
pub type Lease = Arc<BlobRef>;

/// A value on its way out of a shard.
#[derive(Debug)]
pub enum Fetched {
    Inline(SmallVec<[u8; 32]>),
    Blob(Lease),
}

impl Clone for Fetched {
    /// A derived one would copy a byte at a time.
    #[inline]
    fn clone(&self) -> Self {
        match self {
            Self::Inline(bytes) => Self::Inline(SmallVec::from_slice(bytes)),
            Self::Blob(lease) => Self::Blob(Arc::clone(lease)),
        }
    }
}

impl Fetched {
    /// A blob needs a lease, which only the shard can give.
    #[inline]
    pub fn inline(value: Stored<'_>) -> Option<Self> {
        value.inline().map(|bytes| Self::Inline(SmallVec::from_slice(bytes)))
    }

    #[inline]
    pub fn as_stored(&self) -> Stored<'_> {
        match self {
            Self::Inline(bytes) => Stored::Inline(bytes),
            Self::Blob(lease) => Stored::Blob(**lease),
        }
    }

    /// The memory or the disk space that keeping it takes.
    pub fn held_bytes(&self) -> usize {
        match self {
            Self::Inline(bytes) => bytes.len(),
            Self::Blob(blob) => blob.padded_bytes() as usize,
        }
    }
}

/// What came of a write on one shard.
pub enum Outcome {
    /// With the previous value, for a swap.
    Applied(Option<Fetched>),
    /// The op at this position is a condition that does not hold.
    Unmet(usize),
    /// Another shard refused its share.
    Abandoned,
}
