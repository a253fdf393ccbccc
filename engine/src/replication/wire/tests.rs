//! The bytes of each message, and the decoders against damaged and random input.

use super::*;
use crate::format::history::{History, OpeningId};
use crate::format::lineage::{Lineage, Promotion, Role};
use crate::format::manifest::{Field, Schema};
use crate::format::slot::{Shape, Status};
use crate::ids::{ChangeNo, CollectionId, SlotId};
use crate::replication::history::Revision;

/// A frame of each type.
fn frames() -> Vec<Vec<u8>> {
    [first_frames(), later_frames()].concat()
}

/// Those of armdb and of version 128.
fn first_frames() -> Vec<Vec<u8>> {
    let (shard, changes) = (ShardId(1), vec![ChangeNo(7), ChangeNo(9)]);
    let mut manifest = Manifest { next_collection: CollectionId(3), ..Manifest::new(2) };
    let schema = Schema { ordered: true, ..Schema::of_bytes("blobs".into()) };
    manifest.collections.push((CollectionId(2), schema));
    let mut history = History { changes: ChangeNo(9), ..History::default() };
    history.openings.begin(OpeningId(5), ChangeNo(6));
    let (histories, mut catalog) = (vec![history; 3], Revision::of(&manifest));
    catalog.changes = ChangeNo(3);
    let position = Position::within(&histories, catalog, changes.clone());
    let promotions = vec![Promotion { id: 4, inherited: histories.clone() }];
    let lineage = Lineage { role: Role::Leader, origin: Some(StoreId(3)), promotions, histories };
    let (mut writes, mut entries) = (Vec::new(), Vec::new());
    for value in [Some(&b"value"[..]), None] {
        ShippedWrite { collection: CollectionId(2), key: b"key", value }.encode(&mut writes);
    }
    let (slot, version, status) = (SlotId(6), Version::FIRST, Status::Occupied);
    SlotEntry { slot, version, status, key: b"key", value: b"value" }.encode(&mut entries);
    let messages = [
        Message::SyncRequest { shard, version: 2, is_empty: true },
        Message::ShardInfo(zerocopy::transmute!([1u8; 12])),
        Message::SlotBatch { shard, count: 1, entries: &entries },
        Message::CaughtUp { shard, scanned: 1 },
        Message::Ack { shard, applied: 1, version },
        Message::Heartbeat,
        Message::Error(b"no"),
        Message::Offer(NATIVE_VERSION, Offer { lineage, catalog, oldest: changes }),
        Message::Follow { store: StoreId(8), from: Some(position.clone()) },
        Message::Catalog(manifest),
        Message::Part(&writes),
        Message::Cut { position: Some(position.clone()), head: 16, writes: &writes },
        Message::Applied(position),
    ];
    messages.iter().map(round_trip).collect()
}

/// Those that version 129 adds or changes.
fn later_frames() -> Vec<Vec<u8>> {
    let mut manifest =
        Manifest { format: Format::Second, next_collection: CollectionId(4), ..Manifest::new(1) };
    manifest.history.changes = ChangeNo(6);
    let expiring = Schema {
        shape: Shape::fixed(2, 12).unwrap(),
        key_type: "u16".into(),
        value_type: "Pin".into(),
        expiring: true,
        fields: vec![Field::new("code", "u32", 4)],
        ..Schema::of_bytes("pins".into())
    };
    manifest.collections =
        vec![(CollectionId(1), Schema::of_bytes("blobs".into())), (CollectionId(3), expiring)];
    let lineage = Lineage { origin: Some(StoreId(3)), ..Lineage::default() };
    let offer = Offer { lineage, catalog: Revision::of(&manifest), oldest: vec![ChangeNo(7)] };
    let messages = [
        Message::Offer(version_for(manifest.format), offer),
        Message::Catalog(manifest),
        Message::Clear(CollectionId(3)),
        Message::CatalogReached,
        Message::Clock(Time(9)),
    ];
    messages.iter().map(round_trip).collect()
}

fn frame((kind, body): (u8, Vec<u8>)) -> Vec<u8> {
    let u32 = u32::to_le_bytes;
    let header = [&[kind][..], &u32(8 + body.len() as u32)].concat();
    [&header[..], &u32(crc32fast::hash(&header)), &u32(crc32fast::hash(&body)), &body].concat()
}

fn has_checksums(frame: &[u8]) -> bool {
    Kind::from_byte(frame[0]).is_some_and(Kind::has_checksums)
}

/// Written out from the tables in `docs/replication.md`. Released peers depend on every byte.
#[test]
fn version_128_is_as_documented() {
    let (u32, u64, u128) = (u32::to_le_bytes, u64::to_le_bytes, u128::to_le_bytes);
    let counts = [u64(7), u64(9)].concat();
    let changes = [&[2][..], &counts].concat();
    let revision = [&u32(3)[..], &u32(1), &u64(3)].concat();
    let position = [&revision[..], &changes, &u64(0), &u64(5), &u64(5)].concat();
    let history = [&u64(9)[..], &u32(1), &u64(5), &u64(6)].concat();
    let histories = [&u32(3)[..], &history.repeat(3)].concat();
    let lineage = [&[0][..], &u32(1), &u128(3), &u32(1), &u64(4), &histories, &histories].concat();
    let names = [&u32(5)[..], b"blobs", &u32(4), b"[u8]", &u32(4), b"[u8]"].concat();
    let collection = [&u32(2)[..], &[0; 4], &[1], &[0; 2], &names].concat();
    let put = [&u32(2)[..], &[3, 0], &u32(5), b"keyvalue"].concat();
    let writes = [&put[..], &u32(2), &[3, 0], &[0xff; 4], b"key"].concat();
    let bodies = [
        [&[128][..], &lineage, &revision, &changes].concat(),
        [&u128(8)[..], &[1], &position].concat(),
        [&[2][..], &u32(3), &u32(1), &collection, &[0; 12], &[0; 13]].concat(),
        writes.clone(),
        [&[1][..], &position, &u64(16), &writes].concat(),
        position,
    ];
    let ours: Vec<_> = first_frames().into_iter().filter(|frame| has_checksums(frame)).collect();
    assert_eq!(ours, (32..).zip(bodies).map(frame).collect::<Vec<_>>());
}

/// Written out from the tables in `docs/replication.md` and `docs/format.md`.
#[test]
fn version_129_is_as_documented() {
    let (u32, u64, u128) = (u32::to_le_bytes, u64::to_le_bytes, u128::to_le_bytes);
    let text = |text: &str| [&u32(text.len() as u32), text.as_bytes()].concat();
    let texts = |all: [&str; 3]| all.map(text).concat();
    let lineage = [&[0][..], &u32(1), &u128(3), &u32(0), &u32(0)].concat();
    let offer = [&[129][..], &lineage, &u32(4), &u32(1), &u64(6), &[1], &u64(7)].concat();
    let blobs = [&u32(1)[..], &[0; 7], &texts(["blobs", "[u8]", "[u8]"])].concat();
    let pins = [&u32(3)[..], &[2, 0, 12, 0], &[0; 3], &texts(["pins", "u16", "Pin"])].concat();
    let as_in_128 =
        [&[1][..], &u32(4), &u32(2), &blobs, &pins, &u64(6), &[0; 4], &[0; 13]].concat();
    let field = [&text("code")[..], &text("u32"), &u32(4)].concat();
    let catalog = [&as_in_128[..], &u32(2), &[0], &u32(0), &[1], &u32(1), &field].concat();
    let bodies =
        [(32, offer), (34, catalog), (38, u32(3).into()), (39, vec![]), (40, u64(9).into())];
    assert_eq!(later_frames(), bodies.map(frame));
}

#[test]
fn an_offer_of_another_version_is_refused() {
    let offer = frames().into_iter().find(|frame| frame[0] == Kind::Offer as u8).unwrap();
    let mut body = offer[Kind::Offer.envelope_bytes()..].to_vec();
    assert!(Message::decode_body(Kind::Offer, Decoder(&body)).is_some());
    body[0] = NEWEST_VERSION + 1;
    assert_eq!(Message::decode_body(Kind::Offer, Decoder(&body)), None);
}

#[test]
fn a_frame_is_not_complete_before_its_last_byte() {
    for frame in frames() {
        let split =
            |length| WireFrame::split(&frame[..length], 999).unwrap().map(|it| it.size_bytes());
        (0..frame.len()).for_each(|length| assert_eq!(split(length), None));
        assert_eq!(split(frame.len()), Some(frame.len()));
    }
}

#[test]
fn no_flipped_bit_in_a_native_frame_is_accepted_or_waited_on() {
    for frame in frames().into_iter().filter(|frame| has_checksums(frame)) {
        for bit in 0..8 * frame.len() {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let decoded = WireFrame::split(&damaged, PAYLOAD_BYTES_MAX)
                .and_then(|frame| Message::decode(&frame.expect("it would be waited on")));
            // As one of armdb's types it is out of turn, which ends the connection too.
            assert!(decoded.is_err() || !has_checksums(&damaged), "bit {bit} of {frame:?}");
        }
    }
}

#[test]
fn mutated_frames_never_panic_a_decoder() {
    let (frames, mut random, mut decoded) = (frames(), fastrand::Rng::with_seed(1), 0);
    for _ in 0..300_000 {
        let mut bytes = frames[random.usize(..frames.len())].clone();
        if random.bool() {
            bytes.drain(1..Kind::from_byte(bytes[0]).unwrap().envelope_bytes());
        }
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..5) {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, random.u8(..)),
                2 => bytes[at..].iter_mut().take(4).for_each(|byte| *byte = 0xff),
                3 => bytes.extend(&frames[random.usize(..frames.len())]),
                _ => bytes[at] = random.u8(..),
            }
        }
        decoded += decode_anything(&bytes);
    }
    assert!(decoded > 30_000, "only {decoded} got through, so little was tested");
}

#[test]
fn three_versions_overwrite_a_slot_at_any_version() {
    let edges = (0..=6)
        .map(|sixth| (1 << 30) / 6 * sixth)
        .flat_map(|at: u32| (0..16).map(move |offset| at.wrapping_add(offset).wrapping_sub(8)));
    for held in edges.chain((0..1 << 30).step_by(9973)).map(Version::new) {
        let [first, second, last] = Version::IRRESISTIBLE;
        let offer = |held, new: Version| if new.is_newer_than(held) { new } else { held };
        assert!(last.is_newer_than(offer(offer(held, first), second)), "{held:?}");
    }
}
