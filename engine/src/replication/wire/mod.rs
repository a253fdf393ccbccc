//! The frames of both protocols. Nothing here does I/O, and no input can make it panic.
//!
//! ```text
//! frame:    type u8 | payload length u32 | payload
//! payload:  [CRC32 of type and length | CRC32 of body] | body
//! ```
//!
//! Types 1 to 6 and 255 are armdb's, byte for byte. Those from 32 on are ours, and only they have
//! the checksums. The first is there so that a damaged length fails at once, and is not waited for.
//! TLS records start with 20 to 23, so a peer that sends them unasked is told apart.

mod entries;
#[cfg(test)]
mod tests;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub use self::entries::{SlotEntry, Version, Write};
use super::history::{Offer, Position};
use crate::format::codec::{Decoder, Encoder};
use crate::format::manifest::Manifest;
use crate::format::slot::VALUE_BYTES_MAX;
use crate::ids::{ShardId, StoreId};

/// Far from armdb's, which count up from 1.
pub const NATIVE_VERSION: u8 = 128;
/// The limit on armdb's frames, and on all that a leader receives.
pub const SMALL_PAYLOAD_BYTES_MAX: usize = 256 << 10;
/// The limit on what a follower receives: the largest value, and the writes before it.
pub const PAYLOAD_BYTES_MAX: usize = VALUE_BYTES_MAX + (1 << 20);

const HEADER_BYTES: usize = 5;
const CHECKSUM_BYTES: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// Opens a connection, in either protocol.
    SyncRequest {
        shard: ShardId,
        version: u8,
        is_empty: bool,
    },
    ShardInfo(ShardInfo),
    /// `entries` holds `count` of [`SlotEntry`].
    SlotBatch {
        shard: ShardId,
        count: u32,
        entries: &'a [u8],
    },
    CaughtUp {
        shard: ShardId,
        scanned: u64,
    },
    Ack {
        shard: ShardId,
        applied: u64,
        version: Version,
    },
    Heartbeat,
    Error(&'a [u8]),

    Offer(Offer),
    /// The answer to an offer. With no position it asks for a copy of everything.
    Follow {
        store: StoreId,
        from: Option<Position>,
    },
    /// The collections that the writes after it refer to.
    Catalog(Manifest),
    /// A run of [`Write`] that must not be shown before the next `Cut`.
    Part(&'a [u8]),
    /// More of them, after which no batch is split. There is a position unless a copy is under
    /// way. `head` is the leader's own total.
    Cut {
        position: Option<Position>,
        head: u64,
        writes: &'a [u8],
    },
    /// All up to here is durable on the follower.
    Applied(Position),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShardInfo {
    pub shard_count: u8,
    pub key_bytes: U16,
    pub value_bytes: U16,
    pub slot_bytes: U16,
    pub slot_count: U32,
    pub prefix_bits: u8,
}

/// Why bytes are not a message.
pub type Flaw = String;

fn has_checksums(kind: u8) -> bool {
    (32..255).contains(&kind)
}

/// The first frame of `bytes`, once all of it is there.
pub fn split(bytes: &[u8], payload_bytes_max: usize) -> Result<Option<&[u8]>, Flaw> {
    let Some((header, rest)) = bytes.split_first_chunk::<HEADER_BYTES>() else { return Ok(None) };
    let [kind, length @ ..] = *header;
    let length = u32::from_le_bytes(length) as usize;
    if !matches!(kind, 1..=6 | 32..=37 | 255) {
        return Err(format!("there is no frame of type {kind}; do both sides agree on TLS?"));
    }
    if length > payload_bytes_max {
        return Err(format!("a frame claims {length} bytes, and the limit is {payload_bytes_max}"));
    }
    let is_damaged = |crc: &[u8; 4]| crc32fast::hash(header) != u32::from_le_bytes(*crc);
    if has_checksums(kind)
        && (length < CHECKSUM_BYTES || rest.first_chunk().is_some_and(is_damaged))
    {
        return Err("a frame's header fails its checksum".into());
    }
    Ok(bytes.get(..HEADER_BYTES + length))
}

impl<'a> Message<'a> {
    /// Takes a frame that [`split`] has returned.
    pub fn decode(frame: &'a [u8]) -> Result<Self, Flaw> {
        let (kind, mut input) = (frame[0], Decoder(&frame[HEADER_BYTES..]));
        if has_checksums(kind)
            && input.get::<[u32; 2]>().is_none_or(|[_, crc]| crc != crc32fast::hash(input.0))
        {
            return Err("a frame fails its checksum".into());
        }
        Self::decode_body(kind, input).ok_or_else(|| format!("a frame of type {kind} is malformed"))
    }

    fn decode_body(kind: u8, mut input: Decoder<'a>) -> Option<Self> {
        let rest = |input: &mut Decoder<'a>| std::mem::take(&mut input.0);
        let optional = |input: &mut Decoder<'a>| match input.flag()? {
            true => Position::decode(input).map(Some),
            false => Some(None),
        };
        let message = match kind {
            1 => {
                let [shard, version, flags] = input.get::<[u8; 3]>()?;
                Self::SyncRequest { shard: ShardId(shard), version, is_empty: flags & 1 == 1 }
            }
            2 => Self::ShardInfo(input.get()?),
            3 => {
                let (shard, count) = (ShardId(input.get()?), input.get()?);
                Self::SlotBatch { shard, count, entries: rest(&mut input) }
            }
            4 => Self::CaughtUp { shard: ShardId(input.get()?), scanned: input.get()? },
            5 => {
                let (shard, applied) = (ShardId(input.get()?), input.get()?);
                Self::Ack { shard, applied, version: Version::new(input.get()?) }
            }
            6 => Self::Heartbeat,
            32 => Self::Offer(Offer::decode(&mut input)?),
            33 => Self::Follow { store: StoreId(input.get()?), from: optional(&mut input)? },
            34 => Self::Catalog(Manifest::decode(rest(&mut input))?),
            35 => Self::Part(rest(&mut input)),
            36 => {
                let (position, head) = (optional(&mut input)?, input.get()?);
                Self::Cut { position, head, writes: rest(&mut input) }
            }
            37 => Self::Applied(Position::decode(&mut input)?),
            255 => Self::Error(rest(&mut input)),
            _ => return None,
        };
        input.finish(message)
    }

    fn kind(&self) -> u8 {
        match self {
            Self::SyncRequest { .. } => 1,
            Self::ShardInfo(_) => 2,
            Self::SlotBatch { .. } => 3,
            Self::CaughtUp { .. } => 4,
            Self::Ack { .. } => 5,
            Self::Heartbeat => 6,
            Self::Offer(_) => 32,
            Self::Follow { .. } => 33,
            Self::Catalog(_) => 34,
            Self::Part(_) => 35,
            Self::Cut { .. } => 36,
            Self::Applied(_) => 37,
            Self::Error(_) => 255,
        }
    }

    /// Appends the message's frame to `bytes`.
    pub fn encode(&self, bytes: &mut Vec<u8>) {
        let (kind, start) = (self.kind(), bytes.len());
        let head_bytes = HEADER_BYTES + if has_checksums(kind) { CHECKSUM_BYTES } else { 0 };
        bytes.resize(start + head_bytes, kind);
        let mut out = Encoder(std::mem::take(bytes));
        self.encode_body(&mut out);
        *bytes = out.0;

        let (header, payload) = bytes[start..].split_at_mut(HEADER_BYTES);
        header[1..].copy_from_slice((payload.len() as u32).as_bytes());
        if has_checksums(kind) {
            let (checksums, body) = payload.split_at_mut(CHECKSUM_BYTES);
            checksums.copy_from_slice([crc32fast::hash(header), crc32fast::hash(body)].as_bytes());
        }
    }

    fn encode_body(&self, out: &mut Encoder) {
        let optional = |position: &Option<Position>, out: &mut Encoder| {
            out.put(position.is_some());
            position.iter().for_each(|position| position.encode(out));
        };
        match self {
            Self::SyncRequest { shard, version, is_empty } => {
                out.put([shard.0, *version, u8::from(*is_empty)]);
            }
            Self::ShardInfo(info) => out.put(*info),
            Self::SlotBatch { shard, count, entries } => {
                out.put(shard.0);
                out.put(*count);
                out.0.extend_from_slice(entries);
            }
            Self::CaughtUp { shard, scanned } => {
                out.put(shard.0);
                out.put(*scanned);
            }
            Self::Ack { shard, applied, version } => {
                out.put(shard.0);
                out.put(*applied);
                out.put(version.get());
            }
            Self::Heartbeat => {}
            Self::Error(bytes) | Self::Part(bytes) => out.0.extend_from_slice(bytes),
            Self::Offer(offer) => offer.encode(out),
            Self::Follow { store, from } => {
                out.put(store.0);
                optional(from, out);
            }
            Self::Catalog(manifest) => out.0.extend(manifest.encode()),
            Self::Cut { position, head, writes } => {
                optional(position, out);
                out.put(*head);
                out.0.extend_from_slice(writes);
            }
            Self::Applied(position) => position.encode(out),
        }
    }
}

/// For fuzzers: runs every decoder over `bytes`, and checks that what decodes encodes back.
/// Returns how many messages there were.
#[cfg(any(test, fuzzing))]
pub fn decode_anything(bytes: &[u8]) -> usize {
    let mut messages = Vec::new();
    let mut rest = bytes;
    while let Ok(Some(frame)) = split(rest, PAYLOAD_BYTES_MAX) {
        rest = &rest[frame.len()..];
        messages.extend(Message::decode(frame));
    }
    // A fuzzer would seldom get past the checksums, so it is also let in behind them.
    if let Some((&kind, body)) = bytes.split_first() {
        messages.extend(Message::decode_body(kind, Decoder(body)));
    }
    for message in &messages {
        let mut frame = Vec::new();
        message.encode(&mut frame);
        assert_eq!(Message::decode(&frame).as_ref(), Ok(message));
        match *message {
            Message::Part(mut writes) | Message::Cut { mut writes, .. } => {
                while Write::take(&mut writes).is_some() {}
            }
            Message::SlotBatch { mut entries, .. } => {
                while SlotEntry::take(&mut entries, [3, 5]).is_some() {}
            }
            _ => {}
        }
    }
    messages.len()
}
