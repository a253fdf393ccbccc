//! Keys in the form in which a tree compares them.

use std::cmp::Ordering;

use smallvec::SmallVec;

pub type KeyBytes = SmallVec<[u8; 32]>;

/// A key, split so that most comparisons are of one integer. The fields are in comparison order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyRef<'a> {
    /// The first eight bytes, big-endian, padded with zeros.
    pub(super) head: u64,
    pub(super) head_bytes: u8,
    pub(super) tail: &'a [u8],
}

impl<'a> KeyRef<'a> {
    #[inline]
    pub fn new(key: &'a [u8]) -> Self {
        let (start, tail) = key.split_at(key.len().min(8));
        let mut head = [0; 8];
        head[..start.len()].copy_from_slice(start);
        Self { head: u64::from_be_bytes(head), head_bytes: start.len() as u8, tail }
    }

    #[inline]
    pub fn to_bytes(self) -> KeyBytes {
        let mut buffer = [0; 32];
        buffer[..8].copy_from_slice(&self.head.to_be_bytes());
        let mut key = KeyBytes::from_buf_and_len(buffer, self.head_bytes.into());
        if !self.tail.is_empty() {
            key.extend_from_slice(self.tail);
        }
        key
    }

    /// Compares like `cmp`, but inlined for keys that differ in their first eight bytes.
    #[inline(always)]
    pub fn order(&self, other: &Self) -> Ordering {
        self.head.cmp(&other.head).then_with(|| self.cmp(other))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// Whether `a` comes before `b`, going this way.
    #[inline(always)]
    pub fn order(self, a: &KeyRef<'_>, b: &KeyRef<'_>) -> Ordering {
        if self == Self::Forward { a.order(b) } else { b.order(a) }
    }
}
