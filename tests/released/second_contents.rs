//! What every store in `format-2` holds at [`now`]. This states the outcome of the generator's
//! history, and shares no code with it.

use std::time::{Duration, SystemTime};

use pinslot::{Collection, CollectionOptions, Engine, Field, Ordered, Serde};
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::contents::{assert_holds, ramp};

#[derive(Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Account {
    cents: i64,
    branch: [u8; 4],
    flags: u32,
}

#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct Device {
    model: String,
    ports: Vec<u16>,
    owner: Option<i64>,
}

const COLLECTIONS: [&str; 10] = [
    "accounts: map from u32 to Account { cents: i64, branch: [u8; 4], flags: u32 } (4 + 16 bytes)",
    "cache: map from [u8] to [u8]",
    "devices: map from Uuid to Serde<Device>",
    "flags: tree from (bool, [u8], i8) to u8",
    "logins: tree from (str, u64) to u32",
    "names: tree from str to str",
    "pages: tree from str to [u8], expiring",
    "sessions: map from u64 to u32 (8 + 4 bytes), expiring",
    "switches: map from bool to u8 (1 + 1 bytes)",
    "totals: tree from u32 to u64 (4 + 8 bytes)",
];

/// 2026-01-01 01:00 UTC.
pub fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_767_229_200)
}

pub fn assert_in(engine: &Engine) {
    let found = engine.collections().unwrap();
    let described: Vec<_> = found.iter().map(|info| format!("{}: {info}", info.name)).collect();
    assert_eq!(described, COLLECTIONS);
    let fields = [("cents", "i64", 8), ("branch", "[u8; 4]", 4), ("flags", "u32", 4)];
    assert_eq!(found[0].fields, fields.map(|(name, of, bytes)| Field::new(name, of, bytes)));

    assert_holds(
        &engine.fixed_map::<u32, Account>("accounts").unwrap(),
        [(1, Account { cents: -250, branch: *b"OSLO", flags: 3 })],
    );
    assert_holds(
        &engine.bytes_map("cache").unwrap(),
        [(vec![7].into(), ramp(8, 500)), (b"blob"[..].into(), ramp(9, 31_000))],
    );
    let totals = (1..10).chain(40..49).map(|key| (key, u64::from(key) * 0x1_0000_0000));
    assert_holds(&engine.fixed_tree::<u32, u64>("totals").unwrap(), totals);
    assert_types_in(engine);
    assert_deadlines_in(engine);
}

fn assert_types_in(engine: &Engine) {
    let device = |model: &str, ports, owner| Serde(Device { model: model.into(), ports, owner });
    assert_holds(
        &engine.fixed_map::<Uuid, Serde<Device>>("devices").unwrap(),
        [
            (Uuid::from_u128(2), device("lamp", vec![], None)),
            (Uuid::from_u128(1 << 100), device("router", vec![22, 443], Some(-7))),
        ],
    );
    assert_holds(
        &engine.fixed_tree::<(bool, Vec<u8>, i8), u8>("flags").unwrap(),
        [((false, vec![], 5), 2), ((true, vec![0, 255], -1), 1)],
    );
    let logins =
        [("", 256, 0), ("al", 255, 1), ("al\0", 254, 2), ("al\0ice", 253, 3), ("alice", 252, 4)];
    assert_holds(
        &engine.fixed_tree::<(String, u64), u32>("logins").unwrap(),
        logins.map(|(name, time, count)| ((name.into(), time), count)),
    );
    let names = [("ann", "Ann"), ("nul\0", ""), ("zoë", "Zoë Ø")];
    assert_holds(
        &engine.collection::<str, str, Ordered>("names", CollectionOptions::default()).unwrap(),
        names.map(|(key, value)| (key.into(), value.into())),
    );
    assert_holds(&engine.fixed_map::<bool, u8>("switches").unwrap(), [(false, 10), (true, 11)]);
}

fn assert_deadlines_in(engine: &Engine) {
    let left = |minutes: Option<u64>| {
        Some(minutes.map_or(Duration::MAX, |minutes| Duration::from_secs(60 * minutes)))
    };
    let sessions = engine.fixed_map::<u64, u32>("sessions").unwrap();
    let expected = (61..=100).map(|key| (key, key as u32, Some(key - 60)));
    let expected = expected.chain([(0, 0, None), (1, 1001, Some(140)), (2, 1002, None)]);
    assert_holds(&sessions, expected.clone().map(|(key, value, _)| (key, value)));
    for (key, _, minutes) in expected {
        assert_eq!(sessions.time_left(&key).unwrap(), left(minutes), "at {key}");
    }
    (3..=60).for_each(|key| assert_eq!(sessions.get(&key).unwrap(), None));

    let pages: Collection<str, [u8], Ordered> =
        engine.collection("pages", CollectionOptions::default()).unwrap();
    let expected = [
        ("empty", 0, 0, Some(1)),
        ("largest in a slot", 1, 30_712, Some(2)),
        ("lasting blob", 6, 33_000, None),
        ("renewed blob", 3, 50_000, Some(60)),
        ("smallest blob", 2, 30_713, Some(3)),
    ];
    assert_holds(&pages, expected.map(|(key, first, bytes, _)| (key.into(), ramp(first, bytes))));
    for (key, .., minutes) in expected {
        assert_eq!(pages.time_left(key).unwrap(), left(minutes), "at {key}");
    }
}
