//! The envelope round each message.
//!
//! ```text
//! frame:    type u8 | payload length u32 | payload
//! payload:  [CRC32 of type and length | CRC32 of body] | body
//! ```
//!
//! Only our own types have the checksums. The first is there so that a damaged length fails at
//! once, and is not waited for.

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use crate::format::codec::Encoder;

/// Why bytes are not a message.
pub type DecodeError = String;

/// Types 1 to 6 and 255 are armdb's, byte for byte, and ours start at 32. TLS records start with
/// 20 to 23, so a peer that sends them unasked is told apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes)]
#[repr(u8)]
pub enum Kind {
    SyncRequest = 1,
    ShardInfo = 2,
    SlotBatch = 3,
    CaughtUp = 4,
    Ack = 5,
    Heartbeat = 6,
    Offer = 32,
    Follow = 33,
    Catalog = 34,
    Part = 35,
    Cut = 36,
    Applied = 37,
    Clear = 38,
    CatalogReached = 39,
    Clock = 40,
    Error = 255,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct FrameHeader {
    kind: u8,
    payload_bytes: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Checksums {
    header: U32,
    body: U32,
}

/// A frame that has all arrived. Its body has yet to be checked.
#[derive(Debug, PartialEq, Eq)]
pub struct WireFrame<'a> {
    pub kind: Kind,
    payload: &'a [u8],
}

impl Kind {
    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::try_read_from_bytes(&[byte]).ok()
    }

    pub fn has_checksums(self) -> bool {
        (Self::Offer as u8..Self::Error as u8).contains(&(self as u8))
    }

    /// What comes before the body.
    pub fn envelope_bytes(self) -> usize {
        size_of::<FrameHeader>() + if self.has_checksums() { size_of::<Checksums>() } else { 0 }
    }
}

impl<'a> WireFrame<'a> {
    /// The first frame of `bytes`, once all of it is there.
    pub fn split(bytes: &'a [u8], payload_bytes_max: usize) -> Result<Option<Self>, DecodeError> {
        let Ok((header, rest)) = FrameHeader::read_from_prefix(bytes) else { return Ok(None) };
        let length = header.payload_bytes.get() as usize;
        // Skipping it could leave out a write. A new type comes with a new version instead.
        let Some(kind) = Kind::from_byte(header.kind) else {
            let kind = header.kind;
            return Err(format!("there is no frame of type {kind}; do both sides agree on TLS?"));
        };
        if length > payload_bytes_max {
            return Err(format!(
                "a frame claims {length} bytes, and the limit is {payload_bytes_max}"
            ));
        }
        let is_damaged = |(crc, _): (U32, _)| crc != crc32fast::hash(header.as_bytes());
        if kind.has_checksums()
            && (length < size_of::<Checksums>()
                || U32::read_from_prefix(rest).is_ok_and(is_damaged))
        {
            return Err("a frame's header fails its checksum".into());
        }
        Ok(rest.get(..length).map(|payload| Self { kind, payload }))
    }

    pub fn size_bytes(&self) -> usize {
        size_of::<FrameHeader>() + self.payload.len()
    }

    pub fn body(&self) -> Result<&'a [u8], DecodeError> {
        if !self.kind.has_checksums() {
            return Ok(self.payload);
        }
        match Checksums::read_from_prefix(self.payload) {
            Ok((checksums, body)) if checksums.body == crc32fast::hash(body) => Ok(body),
            _ => Err("a frame fails its checksum".into()),
        }
    }

    /// Appends a frame to `bytes`, with the body that `encode` makes there.
    pub fn append(bytes: &mut Vec<u8>, kind: Kind, encode: impl FnOnce(&mut Encoder)) {
        let start = bytes.len();
        bytes.resize(start + kind.envelope_bytes(), 0);
        let mut out = Encoder(std::mem::take(bytes));
        encode(&mut out);
        *bytes = out.0;

        let (front, payload) = bytes[start..].split_at_mut(size_of::<FrameHeader>());
        let header = FrameHeader { kind: kind as u8, payload_bytes: (payload.len() as u32).into() };
        front.copy_from_slice(header.as_bytes());
        if kind.has_checksums() {
            let (checksums, body) = payload.split_at_mut(size_of::<Checksums>());
            let [header, body] = [header.as_bytes(), body].map(|it| crc32fast::hash(it).into());
            checksums.copy_from_slice(Checksums { header, body }.as_bytes());
        }
    }
}
