//! The header that opens every file, and the checksummed body that may follow it.
//!
//! The magic, the version and the header's checksum keep their places in all formats, so that any
//! release can tell a newer file from a damaged one.

use pinslot_ring::Buffer;
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::name::FileName;
use crate::error::DamageKind;
use crate::ids::StoreId;

/// A store's format is that of its manifest, whose header alone says so. The other files keep
/// the first in theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    First = 1,
    /// Adds expiry, recorded fields, and collections that have been cleared or renamed.
    Second = 2,
}

pub const FORMAT_VERSION: u32 = Format::Second as u32;
pub const HEADER_BYTES: usize = size_of::<Header>();
const MAGIC: [u8; 8] = *b"pinslot\0";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    magic: [u8; 8],
    version: U32,
    body_crc: U32,
    body_bytes: U64,
    generation: U64,
    store: U128,
    name: [u8; 44],
    crc: U32,
}

/// Why a header was refused.
#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    Damaged(DamageKind),
    Newer(u32),
}

impl Header {
    /// The whole of a file that holds `body`, padded to a block.
    pub fn encode(store: StoreId, name: FileName, generation: u64, body: &[u8]) -> Buffer {
        Self::encode_in(Format::First, store, name, generation, body)
    }

    pub fn encode_in(
        format: Format,
        store: StoreId,
        name: FileName,
        generation: u64,
        body: &[u8],
    ) -> Buffer {
        let mut header = Self::new_zeroed();
        header.magic = MAGIC;
        header.version.set(format as u32);
        header.body_crc.set(crc32fast::hash(body));
        header.body_bytes.set(body.len() as u64);
        header.generation.set(generation);
        header.store.set(store.0);
        header.name = padded(name);
        header.crc.set(header.checksum());

        let mut buffer = Buffer::zeroed(HEADER_BYTES + body.len());
        buffer[..HEADER_BYTES].copy_from_slice(header.as_bytes());
        buffer[HEADER_BYTES..][..body.len()].copy_from_slice(body);
        buffer
    }

    /// Reads the header of the file called `name`.
    pub fn decode(bytes: &[u8], name: FileName) -> Result<Self, Refusal> {
        let Ok((header, _)) = Self::read_from_prefix(bytes) else {
            return Err(Refusal::Damaged(DamageKind::Truncated));
        };
        if header.magic != MAGIC || header.crc.get() != header.checksum() {
            return Err(Refusal::Damaged(DamageKind::Checksum));
        }
        match header.version.get() {
            1..=FORMAT_VERSION if header.name == padded(name) => Ok(header),
            1..=FORMAT_VERSION => Err(Refusal::Damaged(DamageKind::Misplaced)),
            0 => Err(Refusal::Damaged(DamageKind::Malformed)),
            newer => Err(Refusal::Newer(newer)),
        }
    }

    pub fn store(&self) -> StoreId {
        StoreId(self.store.get())
    }

    pub fn generation(&self) -> u64 {
        self.generation.get()
    }

    pub fn body_bytes(&self) -> u64 {
        self.body_bytes.get()
    }

    pub fn matches_body(&self, body: &[u8]) -> bool {
        crc32fast::hash(body) == self.body_crc.get()
    }

    fn checksum(&self) -> u32 {
        crc32fast::hash(&self.as_bytes()[..HEADER_BYTES - 4])
    }
}

fn padded(name: FileName) -> [u8; 44] {
    let (text, mut field) = (name.to_string(), [0; 44]);
    field[..text.len()].copy_from_slice(text.as_bytes());
    field
}
