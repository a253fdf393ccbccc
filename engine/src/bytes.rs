//! The keys and values that come out of variable-length collections.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use pinslot_ring::Buffer;
use smallvec::SmallVec;

/// Owned bytes that dereference to `[u8]`. Short ones are not on the heap, and large ones are the
/// very buffer that the disk filled.
///
/// They compare equal to any slice, array, vector or string with the same bytes.
#[derive(Clone)]
pub struct Bytes(Repr);

#[derive(Clone)]
enum Repr {
    Inline(SmallVec<[u8; 32]>),
    /// The type is hidden because a [`Buffer`] leads to its pool's lock, for which clippy would
    /// warn every caller who uses `Bytes` as the key of a map.
    Buffer(Arc<dyn Deref<Target = [u8]> + Send + Sync + RefUnwindSafe>, usize),
}

impl Bytes {
    pub(crate) fn inline(bytes: SmallVec<[u8; 32]>) -> Self {
        Self(Repr::Inline(bytes))
    }

    #[inline]
    pub(crate) fn truncate(&mut self, length: usize) {
        match &mut self.0 {
            Repr::Inline(bytes) => bytes.truncate(length),
            Repr::Buffer(_, bytes) => *bytes = length.min(*bytes),
        }
    }

    pub(crate) fn from_buffer(buffer: Buffer, bytes: usize) -> Self {
        Self(Repr::Buffer(Arc::new(buffer), bytes))
    }
}

impl Deref for Bytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline(bytes) => bytes,
            Repr::Buffer(buffer, bytes) => &buffer[..*bytes],
        }
    }
}

impl AsRef<[u8]> for Bytes {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Bytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Default for Bytes {
    fn default() -> Self {
        Self::inline(SmallVec::new())
    }
}

impl From<&[u8]> for Bytes {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        Self::inline(SmallVec::from_slice(bytes))
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self::inline(SmallVec::from_vec(bytes))
    }
}

impl From<Bytes> for Vec<u8> {
    fn from(bytes: Bytes) -> Self {
        match bytes.0 {
            Repr::Inline(bytes) => bytes.into_vec(),
            Repr::Buffer(..) => bytes.to_vec(),
        }
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Bytes {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Bytes {}

impl PartialOrd for Bytes {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Bytes {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Bytes {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}
