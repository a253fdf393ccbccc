//! Operations on keys, packed end to end so that a request is one allocation, or none.

use smallvec::SmallVec;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::format::slot::{BlobRef, Stored};
use crate::ids::{CollectionId, KeyHash};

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
}

const VERBS: [Verb; 6] =
    [Verb::Get, Verb::Put, Verb::Delete, Verb::RequireValue, Verb::RequireAbsent, Verb::Relocate];

#[derive(Clone, Copy, Debug)]
pub struct Op<'a> {
    pub verb: Verb,
    pub collection: CollectionId,
    pub hash: KeyHash,
    pub key: &'a [u8],
    pub value: Stored<'a>,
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

#[derive(Default)]
pub struct Ops {
    bytes: SmallVec<[u8; 64]>,
    count: usize,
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
        self.bytes.reserve_exact(packed_bytes(op) * count.min(bytes_max / packed_bytes(op) + 1));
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
        self.bytes.reserve(packed_bytes(op));
        self.bytes.extend_from_slice(header.as_bytes());
        self.bytes.extend_from_slice(op.key);
        self.bytes.extend_from_slice(value);
        self.count += 1;
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// The op at `cursor`, and the cursor behind it.
    #[inline(always)]
    pub fn at(&self, cursor: OpCursor) -> Option<(Op<'_>, OpCursor)> {
        let (header, rest) = OpHeader::ref_from_prefix(&self.bytes[cursor.offset..]).ok()?;
        let (key, rest) = rest.split_at(header.key_bytes.into());
        let (value, rest) = rest.split_at(header.value_bytes.into());
        let op = Op {
            verb: VERBS[usize::from(header.verb)],
            collection: CollectionId(header.collection),
            hash: KeyHash(header.hash),
            key,
            value: match header.is_blob {
                0 => Stored::Inline(value),
                _ => Stored::Blob(BlobRef::read_from_bytes(value).ok()?),
            },
        };
        Some((op, OpCursor { offset: self.bytes.len() - rest.len(), passed: cursor.passed + 1 }))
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
