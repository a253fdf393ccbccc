//! Each decoder alone, on raw bytes and on a real structure that has been garbled.
//!
//! Beyond not panicking, what a decoder accepts has to encode back to the bytes that it came from.

use pinslot_ring::Buffer;
use zerocopy::IntoBytes;

use super::forge::Forgery;
use super::heap;
use super::tape::Tape;
use crate::format::checkpoint::Checkpoint;
use crate::format::header::{Format, HEADER_BYTES, Header};
use crate::format::journal::{JournalEntry, RECORD_BYTES_MAX, RECORD_HEADER_BYTES, RecordHeader};
use crate::format::journal::{Salt, record_bytes};
use crate::format::manifest::Manifest;
use crate::format::name::FileName;
use crate::format::slot::{CrcSeed, Head, Shape, Status};
use crate::ids::{CollectionId, ShardId, Side, SlotId, StoreId};

const NAME: FileName = FileName::Manifest(Side::A);

pub fn decode_anything(input: &[u8]) {
    let (mut tape, store) = (Tape(input), Forgery::sample(true));
    let payload = &store.records(ShardId(0))[0].1;
    let journal =
        store.file(FileName::Journal(ShardId(0), store.checkpoint(ShardId(0)).start.side));
    let (mut bytes, decode): (_, fn(&[u8])) = match tape.below(7) {
        0 => (store.file(NAME)[..HEADER_BYTES].to_vec(), header),
        1 => (store.manifest().encode(), manifest),
        2 => (store.checkpoint(ShardId(0)).encode(), checkpoint),
        3 => (journal[4096..][..RECORD_HEADER_BYTES].to_vec(), record),
        4 => (payload.as_bytes().to_vec(), entries),
        5 => (b"meta crc\x03\0\x10\0key\0\0\0\0\0\0\x01\0\0\0\x01\0 crc ".to_vec(), slot),
        _ => (store.names().nth(tape.below(16)).unwrap().into(), name),
    };
    heap::watch(|| {
        decode(tape.0);
        for _ in 0..4 {
            tape.garble(&mut bytes);
            decode(&bytes);
        }
    });
}

/// `bytes`, cut or padded to `count`, with a right CRC in the last four.
fn sealed(bytes: &[u8], count: usize) -> Vec<u8> {
    let mut sealed = bytes.to_vec();
    sealed.resize(count - 4, 0);
    sealed.extend(crc32fast::hash(&sealed).to_le_bytes());
    sealed
}

fn words(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect()
}

fn header(bytes: &[u8]) {
    let sealed = sealed(bytes, HEADER_BYTES);
    assert!(Header::decode(bytes, NAME).is_err() || bytes.starts_with(&sealed));
    if let Ok(header) = Header::decode(&sealed, NAME) {
        // All but the fields that describe the body, and the CRC over them.
        let format = if sealed[8] == 1 { Format::First } else { Format::Second };
        let again = Header::encode_in(format, header.store(), NAME, header.generation(), &[]);
        assert_eq!((&again[..12], &again[24..92]), (&sealed[..12], &sealed[24..92]));
    }
}

fn manifest(bytes: &[u8]) {
    assert!(Manifest::decode(bytes).is_none_or(|manifest| manifest.encode() == bytes));
}

fn checkpoint(bytes: &[u8]) {
    assert!(Checkpoint::decode(bytes).is_none_or(|checkpoint| checkpoint.encode() == bytes));
}

fn record(bytes: &[u8]) {
    let sealed = sealed(bytes, RECORD_HEADER_BYTES);
    let salt = Salt(words(&sealed)[0]);
    assert!(RecordHeader::decode(salt, bytes).is_none() || bytes.starts_with(&sealed));
    assert!(RecordHeader::decode(Salt(!salt.0), &sealed).is_none());
    let Some(header) = RecordHeader::decode(salt, &sealed) else { return };
    let length = record_bytes(header.payload_words());
    assert!(length <= RECORD_BYTES_MAX);
    let (payload, mut again) = (vec![1; header.payload_words()], Buffer::zeroed(length));
    RecordHeader::encode(salt, header.number(), header.witness(), &payload, &mut again);
    assert_eq!(again[..40], sealed[..40]);
    assert_eq!(header.payload(&again), payload);
    assert_eq!(header.is_whole(&again), again.starts_with(&sealed));
}

fn entries(bytes: &[u8]) {
    let words = words(bytes);
    let (mut rest, mut before) = (&words[..], &words[..]);
    while let Some(entry) = JournalEntry::take(&mut rest) {
        let taken = &before[..before.len() - rest.len()];
        match entry {
            JournalEntry::Slot(write, image) => {
                assert_eq!([&write.encode(image.len()), image].concat(), taken);
            }
            // A marker's header has fields that mean nothing.
            JournalEntry::Batch(marker) => assert_eq!(marker.encode()[2..], taken[2..]),
            JournalEntry::Directive(directive) => assert_eq!(directive.encode()[2..], taken[2..]),
        }
        before = rest;
    }
}

fn slot(bytes: &[u8]) {
    let (words, crc_seed) = (words(bytes), CrcSeed::new(StoreId(1), ShardId(0), CollectionId(1)));
    let width = |at: usize| bytes.get(at).map_or(1, |&byte| usize::from(byte % 16));
    for shape in [Some(Shape::Variable), Shape::fixed(width(0), width(1))].into_iter().flatten() {
        let Some(record) = shape.decode(&words) else {
            assert_eq!(shape.decode_checked(crc_seed, SlotId(0), &words), None);
            continue;
        };
        assert!(shape.has_key(&words[..shape.key_words(record.key.len())], record.key));
        let mut image = vec![0; shape.image_words(record.key.len(), record.value.bytes().len())];
        shape.encode(record, &mut image);
        crc_seed.close(SlotId(0), Head(words[0]), Status::Occupied, &mut image);
        assert_eq!(shape.decode_checked(crc_seed, SlotId(0), &image), Some(record));
        assert_eq!(shape.decode_checked(crc_seed, SlotId(1), &image), None);
    }
}

fn name(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    assert!(FileName::parse(&text).is_none_or(|name| name.to_string() == text));
}
