//! The messages of both protocols. Nothing here does I/O, and no input can make it panic.
//!
//! A released version of our protocol never changes. The follower names the highest version that
//! it speaks, and the leader's offer names the lowest that its store needs, so either may be the newer.

mod entries;
mod frame;
#[cfg(test)]
mod tests;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub use self::entries::{ShippedWrite, SlotEntry, Version};
pub use self::frame::WireFrame;
use self::frame::{DecodeError, Kind};
use super::history::{Offer, Position};
use crate::format::codec::{Decoder, Encoder};
use crate::format::header::Format;
use crate::format::manifest::Manifest;
use crate::format::slot::VALUE_BYTES_MAX;
use crate::ids::{CollectionId, ShardId, StoreId, Time};

/// The first version of our protocol. Those below it are armdb's, which count up from 1.
pub const NATIVE_VERSION: u8 = 128;
/// It adds what a store in the second format needs.
pub const NEWEST_VERSION: u8 = 129;
/// The limit on armdb's frames, and on all that a leader receives.
pub const SMALL_PAYLOAD_BYTES_MAX: usize = 256 << 10;
/// The limit on what a follower receives: the largest value, and the writes before it.
pub const PAYLOAD_BYTES_MAX: usize = VALUE_BYTES_MAX + (1 << 20);

/// The oldest version of our protocol that can carry a store of this format.
pub fn version_for(format: Format) -> u8 {
    match format {
        Format::First => NATIVE_VERSION,
        Format::Second => NEWEST_VERSION,
    }
}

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

    /// The answer to a request for [`NATIVE_VERSION`] or a later one, with the version to speak.
    Offer(u8, Offer),
    /// The answer to an offer. With no position it asks for a copy of everything.
    Follow {
        store: StoreId,
        from: Option<Position>,
    },
    /// The collections that the writes after it refer to.
    Catalog(Manifest),
    /// A run of [`ShippedWrite`] that must not be shown before the next `Cut`.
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
    /// Empties a collection. It comes between two cuts, of which the second has no writes.
    Clear(CollectionId),
    /// Every write that came before the last catalog has now been sent, so its new names can take
    /// effect. Only a catalog in the second format is followed by this.
    CatalogReached,
    /// The leader's time, by which it has set the deadlines that follow.
    Clock(Time),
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

impl<'a> Message<'a> {
    pub fn decode(frame: &WireFrame<'a>) -> Result<Self, DecodeError> {
        let malformed = || format!("a frame of type {} is malformed", frame.kind as u8);
        Self::decode_body(frame.kind, Decoder(frame.body()?)).ok_or_else(malformed)
    }

    fn decode_body(kind: Kind, mut input: Decoder<'a>) -> Option<Self> {
        let rest = |input: &mut Decoder<'a>| std::mem::take(&mut input.0);
        let optional = |input: &mut Decoder<'a>| match input.flag()? {
            true => Position::decode(input).map(Some),
            false => Some(None),
        };
        let message = match kind {
            Kind::SyncRequest => {
                let [shard, version, flags] = input.get::<[u8; 3]>()?;
                Self::SyncRequest { shard: ShardId(shard), version, is_empty: flags & 1 == 1 }
            }
            Kind::ShardInfo => Self::ShardInfo(input.get()?),
            Kind::SlotBatch => {
                let (shard, count) = (ShardId(input.get()?), input.get()?);
                Self::SlotBatch { shard, count, entries: rest(&mut input) }
            }
            Kind::CaughtUp => {
                Self::CaughtUp { shard: ShardId(input.get()?), scanned: input.get()? }
            }
            Kind::Ack => {
                let (shard, applied) = (ShardId(input.get()?), input.get()?);
                Self::Ack { shard, applied, version: Version::new(input.get()?) }
            }
            Kind::Heartbeat => Self::Heartbeat,
            Kind::Offer => {
                let version =
                    input.get().filter(|it| (NATIVE_VERSION..=NEWEST_VERSION).contains(it))?;
                Self::Offer(version, Offer::decode(&mut input)?)
            }
            Kind::Follow => {
                Self::Follow { store: StoreId(input.get()?), from: optional(&mut input)? }
            }
            Kind::Catalog => Self::Catalog(Manifest::decode(rest(&mut input))?),
            Kind::Part => Self::Part(rest(&mut input)),
            Kind::Cut => {
                let (position, head) = (optional(&mut input)?, input.get()?);
                Self::Cut { position, head, writes: rest(&mut input) }
            }
            Kind::Applied => Self::Applied(Position::decode(&mut input)?),
            Kind::Clear => Self::Clear(CollectionId(input.get()?)),
            Kind::CatalogReached => Self::CatalogReached,
            Kind::Clock => Self::Clock(Time(input.get()?)),
            Kind::Error => Self::Error(rest(&mut input)),
        };
        input.finish(message)
    }

    fn kind(&self) -> Kind {
        match self {
            Self::SyncRequest { .. } => Kind::SyncRequest,
            Self::ShardInfo(_) => Kind::ShardInfo,
            Self::SlotBatch { .. } => Kind::SlotBatch,
            Self::CaughtUp { .. } => Kind::CaughtUp,
            Self::Ack { .. } => Kind::Ack,
            Self::Heartbeat => Kind::Heartbeat,
            Self::Offer(..) => Kind::Offer,
            Self::Clear(_) => Kind::Clear,
            Self::CatalogReached => Kind::CatalogReached,
            Self::Clock(_) => Kind::Clock,
            Self::Follow { .. } => Kind::Follow,
            Self::Catalog(_) => Kind::Catalog,
            Self::Part(_) => Kind::Part,
            Self::Cut { .. } => Kind::Cut,
            Self::Applied(_) => Kind::Applied,
            Self::Error(_) => Kind::Error,
        }
    }

    /// Appends the message's frame to `bytes`.
    pub fn encode(&self, bytes: &mut Vec<u8>) {
        WireFrame::append(bytes, self.kind(), |out| self.encode_body(out));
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
            Self::Heartbeat | Self::CatalogReached => {}
            Self::Clear(collection) => out.put(collection.0),
            Self::Clock(time) => out.put(time.0),
            Self::Error(bytes) | Self::Part(bytes) => out.0.extend_from_slice(bytes),
            Self::Offer(version, offer) => {
                out.put(*version);
                offer.encode(out);
            }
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
    while let Ok(Some(frame)) = WireFrame::split(rest, PAYLOAD_BYTES_MAX) {
        rest = &rest[frame.size_bytes()..];
        messages.extend(Message::decode(&frame));
    }
    // A fuzzer would seldom get past the checksums, so it is also let in behind them.
    if let Some((&kind, body)) = bytes.split_first() {
        messages
            .extend(Kind::from_byte(kind).and_then(|it| Message::decode_body(it, Decoder(body))));
    }
    for message in &messages {
        round_trip(message);
        match *message {
            Message::Part(mut writes) | Message::Cut { mut writes, .. } => {
                while ShippedWrite::take(&mut writes).is_some() {}
            }
            Message::SlotBatch { mut entries, .. } => {
                while SlotEntry::take(&mut entries, [3, 5]).is_some() {}
            }
            _ => {}
        }
    }
    messages.len()
}

/// The message's frame, which must decode to the same.
#[cfg(any(test, fuzzing))]
fn round_trip(message: &Message<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    let frame = WireFrame::split(&bytes, usize::MAX).unwrap().unwrap();
    assert_eq!(Message::decode(&frame).as_ref(), Ok(message));
    bytes
}
