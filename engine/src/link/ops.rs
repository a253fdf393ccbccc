//! Operations on keys, packed end to end so that a request is one allocation, or none.

use smallvec::SmallVec;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::format::slot::{BlobRef, Stored};
use crate::ids::{CollectionId, KeyHash};

/// Enough for one op with a key of 8 bytes and a value of 32.
const INLINE_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Put,
    Delete,
    /// The request fails unless the key holds the op's value.
    RequireValue,
    /// The request fails unless the key is absent.
    RequireAbsent,
    /// Moves the key to a lower slot, if one is free.
    Relocate,
    /// A put to a key that the same atomic request has already put a value of this size to.
    Overwrite,
    /// The request fails unless a range of a tree has so many keys. See `KeyInterval`.
    RequireCount,
    /// The request fails unless the key holds the op's value, and that has expired.
    RequireExpired,
    /// Deletes the key if it has expired.
    Sweep,
    /// Has everything expire that is due. It has no key.
    Tick,
    /// Empties the collection. It has no key, comes first in its request, and is that request's only op
    /// on its collection.
    Clear,
}

const VERBS: [Verb; 12] = {
    use Verb::*;
    [
        Get,
        Put,
        Delete,
        RequireValue,
        RequireAbsent,
        Relocate,
        Overwrite,
        RequireCount,
        RequireExpired,
        Sweep,
        Tick,
        Clear,
    ]
};

#[derive(Clone, Copy, Debug)]
pub struct Op<'a> {
    pub verb: Verb,
    pub collection: CollectionId,
    pub hash: KeyHash,
    pub key: &'a [u8],
    pub value: Stored<'a>,
}

impl Op<'_> {
    pub fn keyless(verb: Verb, collection: CollectionId) -> Self {
        Self { verb, collection, hash: KeyHash(0), key: &[], value: Stored::EMPTY }
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, packed)]
struct OpHeader {
    hash: u64,
    collection: u32,
    key_bytes: u16,
    value_bytes: u16,
    verb: u8,
    is_blob: u8,
}

/// A position in an [`Ops`].
#[derive(Clone, Copy, Debug, Default)]
pub struct OpCursor {
    offset: usize,
    /// How many ops lie before it.
    pub passed: usize,
}

#[derive(Clone)]
pub struct Ops {
    /// All of it is initialised, so that adding an op is a bounds check and three copies.
    room: SmallVec<[u8; INLINE_BYTES]>,
    used_bytes: usize,
    count: usize,
}

impl Default for Ops {
    #[inline]
    fn default() -> Self {
        Self { room: SmallVec::from_buf([0; INLINE_BYTES]), used_bytes: 0, count: 0 }
    }
}

impl Ops {
    #[inline]
    pub fn one(op: Op<'_>) -> Self {
        let mut ops = Self::default();
        ops.push(op);
        ops
    }

    /// Makes room for `count` more ops like `op`, or for as many as reach `bytes_max`.
    pub fn reserve(&mut self, op: Op<'_>, count: usize, bytes_max: usize) {
        let more_bytes = packed_bytes(op) * count.min(bytes_max / packed_bytes(op) + 1);
        if self.used_bytes + more_bytes > self.room.len() {
            self.grow(self.used_bytes + more_bytes);
        }
    }

    #[cold]
    fn grow(&mut self, bytes: usize) {
        let mut room = std::mem::take(&mut self.room).into_vec();
        room.resize(bytes, 0);
        self.room = SmallVec::from_vec(room);
    }

    #[inline(always)]
    pub fn push(&mut self, op: Op<'_>) {
        let value = op.value.bytes();
        let header = OpHeader {
            hash: op.hash.0,
            collection: op.collection.0,
            key_bytes: op.key.len() as u16,
            value_bytes: value.len() as u16,
            verb: op.verb as u8,
            is_blob: matches!(op.value, Stored::Blob(_)).into(),
        };
        let end = self.used_bytes + packed_bytes(op);
        if end > self.room.len() {
            self.grow(end + self.used_bytes / 2);
        }
        let (header_room, rest) =
            self.room[self.used_bytes..end].split_at_mut(size_of::<OpHeader>());
        let (key_room, value_room) = rest.split_at_mut(op.key.len());
        header_room.copy_from_slice(header.as_bytes());
        key_room.copy_from_slice(op.key);
        value_room.copy_from_slice(value);
        self.used_bytes = end;
        self.count += 1;
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.used_bytes
    }

    pub fn starts_with(&self, verb: Verb) -> bool {
        self.iter().next().is_some_and(|op| op.verb == verb)
    }

    /// The op at `cursor`, and the cursor behind it.
    #[inline(always)]
    pub fn at(&self, cursor: OpCursor) -> Option<(Op<'_>, OpCursor)> {
        let (header, rest) =
            OpHeader::ref_from_prefix(&self.room[cursor.offset..self.used_bytes]).ok()?;
        let (key, rest) = rest.split_at(header.key_bytes.into());
        let (value, rest) = rest.split_at(header.value_bytes.into());
        let op = Op {
            verb: VERBS[usize::from(header.verb)],
            collection: CollectionId(header.collection),
            hash: KeyHash(header.hash),
            key,
            value: match header.is_blob {
                0 => Stored::Inline(value),
                _ => Stored::Blob(BlobRef::read(value)?),
            },
        };
        Some((op, OpCursor { offset: self.used_bytes - rest.len(), passed: cursor.passed + 1 }))
    }

    /// Only the collection and the hash of the op at `cursor`, which it moves along.
    #[inline(always)]
    pub fn skim(&self, cursor: &mut OpCursor) -> Option<(CollectionId, KeyHash)> {
        let (header, _) =
            OpHeader::ref_from_prefix(&self.room[cursor.offset..self.used_bytes]).ok()?;
        let body_bytes = usize::from(header.key_bytes) + usize::from(header.value_bytes);
        cursor.offset += size_of::<OpHeader>() + body_bytes;
        cursor.passed += 1;
        Some((CollectionId(header.collection), KeyHash(header.hash)))
    }

    /// The ops from `cursor` on, moving it along.
    #[inline(always)]
    pub fn advance<'a>(&'a self, cursor: &mut OpCursor) -> impl Iterator<Item = Op<'a>> {
        std::iter::from_fn(move || {
            let (op, next) = self.at(*cursor)?;
            *cursor = next;
            Some(op)
        })
    }

    #[inline(always)]
    pub fn iter_from(&self, mut cursor: OpCursor) -> impl Iterator<Item = Op<'_>> {
        std::iter::from_fn(move || self.advance(&mut cursor).next())
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = Op<'_>> {
        self.iter_from(OpCursor::default())
    }
}

#[inline(always)]
fn packed_bytes(op: Op<'_>) -> usize {
    size_of::<OpHeader>() + op.key.len() + op.value.bytes().len()
}
