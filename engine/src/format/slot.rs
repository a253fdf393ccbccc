//! A slot's image, which is the same in memory, in the journal and in the slot file.
//!
//! ```text
//! fixed:     meta u32 | crc u32 | key | value | zeros to a multiple of 8
//! variable:  meta u32 | crc u32 | key length u16 | value length u16 | key | value | zeros
//! ```
//!
//! `meta` is `version << 2 | status`. The CRC covers all the rest of the image and starts from a
//! value derived from the slot's place, so an image is valid nowhere else.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::ids::{CollectionId, ShardId, SlotId, StoreId, Time};

pub const KEY_BYTES_MAX: usize = 1024;
pub const VALUE_BYTES_MAX: usize = 16 << 20;
/// The most that a fixed key and value may take together, so that a slot's size fits 16 bits.
pub const FIXED_BYTES_MAX: usize = 65_520;
pub const SLOT_WORDS_MAX: usize = 1 + FIXED_BYTES_MAX / 8;
/// A longer variable-length value goes to the blob file, and its slot holds a [`BlobRef`].
pub const INLINE_BYTES_MAX: usize = 30 << 10;

/// Set in a variable slot's key length when the value is a [`BlobRef`].
const BLOB_FLAG: u16 = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Never used, or left behind by a key that moved to another slot.
    Free = 0,
    Occupied = 1,
    Deleted = 2,
    /// Being overwritten. This is seen only in memory.
    Busy = 3,
}

/// The first word of an image: its meta word and its CRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head(pub u64);

impl Head {
    pub const BUSY: Self = Self(Status::Busy as u64);

    #[inline(always)]
    pub fn status(self) -> Status {
        match self.0 & 3 {
            0 => Status::Free,
            1 => Status::Occupied,
            2 => Status::Deleted,
            _ => Status::Busy,
        }
    }

    /// The meta word of the image that follows this one. Versions wrap at 2^30.
    #[inline]
    fn next_meta(self, status: Status) -> u32 {
        (self.0 as u32 & !3).wrapping_add(4) | status as u32
    }

    /// What an occupied slot adds to the digest of the page that it starts in.
    ///
    /// A CRC is linear, so equal changes to two slots could cancel; the multiplication stops that.
    #[inline]
    pub fn digest(self) -> u32 {
        let product = u128::from(self.0) * 0x9e37_79b9_7f4a_7c15;
        ((product >> 64) as u32) ^ ((product >> 32) as u32)
    }
}

/// Binds CRCs to one slot file.
#[derive(Clone, Copy, Debug)]
pub struct CrcSeed(u32);

impl CrcSeed {
    pub fn new(store: StoreId, shard: ShardId, collection: CollectionId) -> Self {
        let place = [store.0, u128::from(shard.0), u128::from(collection.0)];
        Self(xxhash_rust::xxh3::xxh3_64(place.as_bytes()) as u32)
    }

    /// Completes `image`, whose body is written, as the successor of `previous` in `slot`.
    #[inline]
    pub fn close(self, slot: SlotId, previous: Head, status: Status, image: &mut [u64]) -> Head {
        let meta = previous.next_meta(status);
        image[0] = u64::from(self.crc(slot, meta, &image[1..])) << 32 | u64::from(meta);
        Head(image[0])
    }

    #[inline]
    pub fn is_intact(self, slot: SlotId, image: &[u64]) -> bool {
        self.crc(slot, image[0] as u32, &image[1..]) == (image[0] >> 32) as u32
    }

    /// The meta word goes into the initial value, which leaves one contiguous run to hash.
    #[inline]
    fn crc(self, slot: SlotId, meta: u32, body: &[u64]) -> u32 {
        let initial = self.0.wrapping_add(slot.0.wrapping_mul(0x9e37_79b1)) ^ meta;
        let mut hasher = crc32fast::Hasher::new_with_initial(initial);
        hasher.update(body.as_bytes());
        hasher.finalize()
    }
}

/// A value as its slot holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored<'a> {
    Inline(&'a [u8]),
    Blob(BlobRef),
}

impl<'a> Stored<'a> {
    pub const EMPTY: Self = Self::Inline(&[]);

    #[inline(always)]
    pub fn inline(self) -> Option<&'a [u8]> {
        match self {
            Self::Inline(bytes) => Some(bytes),
            Self::Blob(_) => None,
        }
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Blob(blob) => blob.encode(),
        }
    }
}

/// Where a large value lies in the blob file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BlobRef {
    /// A multiple of the block size.
    pub offset: U64,
    pub bytes: U32,
    /// Of the value alone.
    pub crc: U32,
    /// A copy of the value's last word, if its collection is expiring. Otherwise this is zero, and
    /// is not stored.
    pub deadline: U64,
}

impl BlobRef {
    pub fn new(offset: u64, bytes: u32, crc: u32, deadline: Time) -> Self {
        Self {
            offset: offset.into(),
            bytes: bytes.into(),
            crc: crc.into(),
            deadline: deadline.0.into(),
        }
    }

    #[inline]
    fn encode(&self) -> &[u8] {
        let unused_bytes = if self.deadline == 0 { size_of::<U64>() } else { 0 };
        &self.as_bytes()[..size_of::<Self>() - unused_bytes]
    }

    /// Reads a reference without checking what it refers to.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let mut blob = Self::new_zeroed();
        blob.as_mut_bytes().get_mut(..bytes.len())?.copy_from_slice(bytes);
        (blob.encode().len() == bytes.len()).then_some(blob)
    }

    /// The space that the value takes.
    pub fn padded_bytes(&self) -> u64 {
        u64::from(self.bytes.get()).next_multiple_of(super::PAGE_BYTES as u64)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let blob = Self::read(bytes)?;
        let bytes_max = VALUE_BYTES_MAX + if blob.deadline == 0 { 0 } else { size_of::<U64>() };
        let (block, offset) = (super::PAGE_BYTES as u64, blob.offset.get());
        let placed = offset.is_multiple_of(block) && (block..1 << 56).contains(&offset);
        let sized = (INLINE_BYTES_MAX + 1..=bytes_max).contains(&(blob.bytes.get() as usize));
        (placed && sized).then_some(blob)
    }
}

/// The contents of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: Stored<'a>,
}

/// How a collection lays out its slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Fixed { key_bytes: u16, value_bytes: u16 },
    Variable,
}

impl Shape {
    /// The fixed shape with these widths, if they are within the limits.
    pub const fn fixed(key_bytes: usize, value_bytes: usize) -> Option<Self> {
        if key_bytes == 0 || key_bytes > KEY_BYTES_MAX || value_bytes > FIXED_BYTES_MAX - key_bytes
        {
            return None;
        }
        Some(Self::Fixed { key_bytes: key_bytes as u16, value_bytes: value_bytes as u16 })
    }

    /// The key and value widths; zeros for a variable shape.
    #[inline]
    pub fn widths(self) -> [u16; 2] {
        match self {
            Self::Fixed { key_bytes, value_bytes } => [key_bytes, value_bytes],
            Self::Variable => [0, 0],
        }
    }

    pub fn from_widths(widths: [u16; 2]) -> Option<Self> {
        match widths {
            [0, 0] => Some(Self::Variable),
            [key_bytes, value_bytes] => Self::fixed(key_bytes.into(), value_bytes.into()),
        }
    }

    /// The size of every slot, if the shape is fixed.
    #[inline(always)]
    pub fn fixed_words(self) -> Option<usize> {
        (self != Self::Variable).then(|| self.image_words(0, 0))
    }

    /// The length of the image of a key and a value of these lengths.
    #[inline(always)]
    pub fn image_words(self, key_bytes: usize, value_bytes: usize) -> usize {
        let body_bytes = match self {
            Self::Fixed { key_bytes, value_bytes } => key_bytes as usize + value_bytes as usize,
            Self::Variable => 4 + key_bytes + value_bytes,
        };
        1 + body_bytes.div_ceil(8)
    }

    /// How much of an image `has_key` needs to see.
    #[inline]
    pub fn key_words(self, key_bytes: usize) -> usize {
        1 + (key_bytes + if self == Self::Variable { 4 } else { 0 }).div_ceil(8)
    }

    #[inline]
    pub fn has_key(self, image: &[u64], key: &[u8]) -> bool {
        let body = image[1..].as_bytes();
        match self {
            Self::Fixed { .. } => body.starts_with(key),
            Self::Variable => {
                let key_bytes = u16::from_le_bytes([body[0], body[1]]) & !BLOB_FLAG;
                usize::from(key_bytes) == key.len() && body[4..].starts_with(key)
            }
        }
    }

    /// Writes the body of a zeroed `image`. An empty value makes a tombstone of either shape.
    #[inline]
    pub fn encode(self, record: Record<'_>, image: &mut [u64]) {
        let (mut body, value) = (image[1..].as_mut_bytes(), record.value.bytes());
        if self == Self::Variable {
            let flag = if matches!(record.value, Stored::Blob(_)) { BLOB_FLAG } else { 0 };
            let lengths = [record.key.len() as u16 | flag, value.len() as u16];
            body[..4].copy_from_slice(lengths.as_bytes());
            body = &mut body[4..];
        }
        let (key_field, value_field) = body.split_at_mut(record.key.len());
        key_field.copy_from_slice(record.key);
        value_field[..value.len()].copy_from_slice(value);
    }

    /// Reads the image at the start of `slot`, without checking its CRC.
    #[inline(always)]
    pub fn decode(self, slot: &[u64]) -> Option<Record<'_>> {
        let body = slot.get(1..)?.as_bytes();
        let (body, [key_bytes, value_bytes], is_blob) = match self {
            Self::Fixed { .. } => (body, self.widths(), false),
            Self::Variable => {
                let ([key_field, value_bytes], body) = <[u16; 2]>::read_from_prefix(body).ok()?;
                (body, [key_field & !BLOB_FLAG, value_bytes], key_field & BLOB_FLAG != 0)
            }
        };
        let (key, rest) = body.split_at_checked(key_bytes.into())?;
        let value = rest.get(..value_bytes.into())?;
        let value =
            if is_blob { Stored::Blob(BlobRef::decode(value)?) } else { Stored::Inline(value) };
        (1..=KEY_BYTES_MAX).contains(&key.len()).then_some(Record { key, value })
    }

    /// Reads the image at the start of `words`, if it is whole and was written for `slot`.
    #[inline]
    pub fn decode_checked(
        self,
        crc_seed: CrcSeed,
        slot: SlotId,
        words: &[u64],
    ) -> Option<Record<'_>> {
        let record = self.decode(words)?;
        let image = &words[..self.image_words(record.key.len(), record.value.bytes().len())];
        crc_seed.is_intact(slot, image).then_some(record)
    }
}
