//! Journal records: a header, then entries, padded to a block.
//!
//! A record counts only under the salt of the current checkpoint and at the expected sequence
//! number. Every open draws a new salt, and a number is used again under one only when the record
//! that had it was withdrawn and its header is gone. So neither an earlier lap nor a tail that an
//! earlier recovery dropped can pass for a record.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::PAGE_BYTES;
use crate::ids::{BatchId, CollectionId, RecordNo, ShardSet, Side, SlotId, Time};

/// A journal file is never shorter than this.
pub const FILE_BYTES_MIN: u64 = 64 << 10;
/// Where a lap's first record goes, after the file's header.
pub const LAP_START: u64 = PAGE_BYTES as u64;
/// The most that one atomic request may put in one record.
pub const BATCH_BYTES_MAX: usize = 8 << 20;
/// No record is longer: a full group, a full batch and their headers.
pub const RECORD_BYTES_MAX: usize = 10 << 20;

pub const RECORD_HEADER_BYTES: usize = size_of::<RecordHeader>();
pub const ENTRY_HEADER_WORDS: usize = size_of::<EntryHeader>() / 8;
pub const MARKER_WORDS: usize = ENTRY_HEADER_WORDS + 5;
pub const DIRECTIVE_WORDS: usize = ENTRY_HEADER_WORDS + 1;

/// Tells this opening's records from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Salt(pub u64);

/// Where a record goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub side: Side,
    pub offset: u64,
    pub number: RecordNo,
}

impl Place {
    /// The place behind a record of `payload_words` here.
    pub fn after(self, payload_words: usize) -> Self {
        let offset = self.offset + record_bytes(payload_words) as u64;
        Self { side: self.side, offset, number: RecordNo(self.number.0 + 1) }
    }

    /// Where the same record goes if it opens a new lap instead.
    pub fn next_lap(self) -> Self {
        Self { side: self.side.other(), offset: LAP_START, number: self.number }
    }
}

/// The space that a record takes.
#[inline]
pub fn record_bytes(payload_words: usize) -> usize {
    (RECORD_HEADER_BYTES + payload_words * 8).next_multiple_of(PAGE_BYTES)
}

/// What was already durable when a record was written. Recovery uses it to tell damage from a
/// write that the crash cut short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Witness {
    /// Every batch up to this one, on all of its shards.
    pub committed: BatchId,
    /// This much of the length of the record's own file.
    pub file_bytes: u64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RecordHeader {
    salt: U64,
    number: U64,
    committed: U64,
    file_bytes: U64,
    payload_words: U64,
    payload_crc: U32,
    crc: U32,
}

impl RecordHeader {
    /// Fills `record`, which is [`record_bytes`] long.
    pub fn encode(salt: Salt, number: RecordNo, seen: Witness, payload: &[u64], record: &mut [u8]) {
        let mut header = Self {
            salt: salt.0.into(),
            number: number.0.into(),
            committed: seen.committed.0.into(),
            file_bytes: seen.file_bytes.into(),
            payload_words: (payload.len() as u64).into(),
            payload_crc: crc32fast::hash(payload.as_bytes()).into(),
            crc: 0.into(),
        };
        header.crc.set(header.checksum());
        let (head, rest) = record.split_at_mut(RECORD_HEADER_BYTES);
        let (body, padding) = rest.split_at_mut(payload.len() * 8);
        head.copy_from_slice(header.as_bytes());
        body.copy_from_slice(payload.as_bytes());
        padding.fill(0);
    }

    /// The header at the start of `block`, if one was written there under `salt`.
    pub fn decode(salt: Salt, block: &[u8]) -> Option<Self> {
        let (header, _) = Self::read_from_prefix(block).ok()?;
        let words_max = ((RECORD_BYTES_MAX - RECORD_HEADER_BYTES) / 8) as u64;
        let ours = header.salt.get() == salt.0 && header.crc.get() == header.checksum();
        let sane =
            header.payload_words.get() <= words_max && header.number.get() < super::COUNTER_END;
        (ours && sane).then_some(header)
    }

    pub fn number(&self) -> RecordNo {
        RecordNo(self.number.get())
    }

    pub fn payload_words(&self) -> usize {
        self.payload_words.get() as usize
    }

    pub fn witness(&self) -> Witness {
        Witness { committed: BatchId(self.committed.get()), file_bytes: self.file_bytes.get() }
    }

    /// The payload of the `record` that this header opens, which is [`record_bytes`] long.
    pub fn payload<'a>(&self, record: &'a [u8]) -> &'a [u64] {
        super::as_words(&record[RECORD_HEADER_BYTES..][..self.payload_words() * 8])
    }

    pub fn is_whole(&self, record: &[u8]) -> bool {
        crc32fast::hash(self.payload(record).as_bytes()) == self.payload_crc.get()
    }

    fn checksum(&self) -> u32 {
        crc32fast::hash(&self.as_bytes()[..RECORD_HEADER_BYTES - 4])
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct EntryHeader {
    /// Zero for a batch marker or a directive.
    collection: U32,
    /// A directive has its kind here.
    slot: U32,
    digest_delta: U32,
    slot_words: U16,
    image_words: U16,
}

/// The header of an entry that overwrites a slot with the image that follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotWrite {
    pub collection: CollectionId,
    pub slot: SlotId,
    /// The size of the slots in this slab.
    pub slot_words: u16,
    /// What the write adds, wrapping, to the digest of the slot's first page.
    pub digest_delta: u32,
}

impl SlotWrite {
    #[inline]
    pub fn encode(self, image_words: usize) -> [u64; ENTRY_HEADER_WORDS] {
        zerocopy::transmute!(EntryHeader {
            collection: self.collection.0.into(),
            slot: self.slot.0.into(),
            digest_delta: self.digest_delta.into(),
            slot_words: self.slot_words.into(),
            image_words: (image_words as u16).into(),
        })
    }
}

/// Says that what follows depends on a batch that is also journalled on other shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marker {
    pub id: BatchId,
    pub shards: ShardSet,
}

impl Marker {
    pub fn encode(self) -> [u64; MARKER_WORDS] {
        let blank = SlotWrite {
            collection: CollectionId(0),
            slot: SlotId(0),
            slot_words: 0,
            digest_delta: 0,
        };
        let ([first, second], [a, b, c, d]) = (blank.encode(5), self.shards.0);
        [first, second, self.id.0, a, b, c, d]
    }
}

/// An entry that changes many keys, and writes no slot. Only the second format has these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Directive {
    /// Moves the shard's *horizon* to this time: every entry whose deadline is no later has expired.
    Tick(Time),
    /// Frees every slot that the collection has on the shard.
    Clear(CollectionId),
}

impl Directive {
    const TICK: u32 = 1;
    const CLEAR: u32 = 2;

    pub fn encode(self) -> [u64; DIRECTIVE_WORDS] {
        let (kind, word) = match self {
            Self::Tick(time) => (Self::TICK, time.0),
            Self::Clear(collection) => (Self::CLEAR, collection.0.into()),
        };
        let header = SlotWrite {
            collection: CollectionId(0),
            slot: SlotId(kind),
            slot_words: 0,
            digest_delta: 0,
        };
        let [first, second] = header.encode(1);
        [first, second, word]
    }

    fn decode(kind: u32, word: u64) -> Option<Self> {
        match kind {
            Self::TICK => Some(Self::Tick(Time(word))).filter(|_| Time(word) < Time::NEVER),
            Self::CLEAR => Some(Self::Clear(CollectionId(word.try_into().ok()?))),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JournalEntry<'a> {
    Slot(SlotWrite, &'a [u64]),
    Batch(Marker),
    Directive(Directive),
}

impl<'a> JournalEntry<'a> {
    /// Takes the first entry off `payload`. `None` means that it is malformed.
    #[inline]
    pub fn take(payload: &mut &'a [u64]) -> Option<Self> {
        let (header, rest) = payload.split_first_chunk::<ENTRY_HEADER_WORDS>()?;
        let header: EntryHeader = zerocopy::transmute!(*header);
        let (image, rest) = rest.split_at_checked(header.image_words.get().into())?;
        *payload = rest;
        match (header.collection.get(), image) {
            (0, &[id @ 1..super::COUNTER_END, a, b, c, d]) => {
                Some(Self::Batch(Marker { id: BatchId(id), shards: ShardSet([a, b, c, d]) }))
            }
            (0, &[word]) => Directive::decode(header.slot.get(), word).map(Self::Directive),
            (0, _) | (_, [] | [_]) => None,
            (collection, _) => {
                let write = SlotWrite {
                    collection: CollectionId(collection),
                    slot: SlotId(header.slot.get()),
                    slot_words: header.slot_words.get(),
                    digest_delta: header.digest_delta.get(),
                };
                Some(Self::Slot(write, image))
            }
        }
    }
}
