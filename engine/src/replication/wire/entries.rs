//! The items inside frames: our writes, which name keys, and armdb's entries, which name slots.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::format::slot::{Head, Shape, Status};
use crate::ids::{CollectionId, SlotId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShippedWrite<'a> {
    /// As the leader numbers them.
    pub collection: CollectionId,
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub value: Option<&'a [u8]>,
}

/// The key and the value follow.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct WriteHeader {
    collection: U32,
    key_bytes: U16,
    /// `u32::MAX` for a deletion.
    value_bytes: U32,
}

impl<'a> ShippedWrite<'a> {
    /// What it counts for against the size of a batch. A deletion is small in a frame, but takes a
    /// whole slot in the journal if slots are fixed.
    #[inline]
    pub fn weight_bytes(self, shape: Shape) -> usize {
        let body_bytes = self.key.len() + self.value.map_or(0, <[u8]>::len);
        size_of::<WriteHeader>() + shape.fixed_words().map_or(body_bytes, |words| 8 * words)
    }

    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        let header = WriteHeader {
            collection: self.collection.0.into(),
            key_bytes: (self.key.len() as u16).into(),
            value_bytes: self.value.map_or(u32::MAX, |value| value.len() as u32).into(),
        };
        out.extend_from_slice(header.as_bytes());
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value.unwrap_or_default());
    }

    /// Takes the first write off `bytes`. `None` means that it is malformed.
    #[inline]
    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let header =
            WriteHeader::read_from_bytes(bytes.split_off(..size_of::<WriteHeader>())?).ok()?;
        let key = bytes.split_off(..usize::from(header.key_bytes.get()))?;
        let value = match header.value_bytes.get() {
            u32::MAX => None,
            length => Some(bytes.split_off(..length as usize)?),
        };
        Some(Self { collection: CollectionId(header.collection.get()), key, value })
    }
}

/// The version of an armdb slot. It wraps at 2^30.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Version(u32);

impl Version {
    const COUNT: u32 = 1 << 30;
    pub const FIRST: Self = Self(1);
    /// Three steps round the circle. Whatever version a slot has, one of them is newer, and each
    /// is newer than the one before: so a follower that is sent all three takes the last.
    pub const IRRESISTIBLE: [Self; 3] =
        [Self(Self::COUNT / 3), Self(Self::COUNT / 3 * 2), Self::FIRST];

    pub fn new(number: u32) -> Self {
        Self(number % Self::COUNT)
    }

    pub fn get(self) -> u32 {
        self.0
    }

    pub fn next(self) -> Self {
        Self::new(self.0 + 1)
    }

    pub fn is_newer_than(self, other: Self) -> bool {
        (1..Self::COUNT / 2).contains(&Self::new(self.0.wrapping_sub(other.0)).0)
    }
}

/// A free slot has neither key nor value, and a deleted one has no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotEntry<'a> {
    pub slot: SlotId,
    pub version: Version,
    pub status: Status,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> SlotEntry<'a> {
    pub fn encode(self, out: &mut Vec<u8>) {
        out.extend_from_slice([self.slot.0, self.version.0 << 2 | self.status as u32].as_bytes());
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value);
    }

    /// Takes the first entry off `bytes`. `None` means that it is malformed.
    pub fn take(bytes: &mut &'a [u8], [key_bytes, value_bytes]: [u16; 2]) -> Option<Self> {
        let [slot, meta] = <[u32; 2]>::read_from_bytes(bytes.split_off(..8)?).ok()?;
        let status = Head(meta.into()).status();
        let (key_bytes, value_bytes) = match status {
            Status::Free => (0, 0),
            Status::Occupied => (key_bytes, value_bytes),
            Status::Deleted => (key_bytes, 0),
            Status::Busy => return None,
        };
        let key = bytes.split_off(..usize::from(key_bytes))?;
        let value = bytes.split_off(..usize::from(value_bytes))?;
        Some(Self { slot: SlotId(slot), version: Version(meta >> 2), status, key, value })
    }
}
