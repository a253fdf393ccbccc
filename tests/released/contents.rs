//! What every store in `format-1` holds. This states the outcome of the generator's history, and
//! shares no code with it.

use std::borrow::Borrow;
use std::fmt::Debug;

use pinslot::{Bytes, Collection, Engine, Key, Value};
use zerocopy::{FromBytes, Immutable, IntoBytes};

#[derive(Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Order {
    cents: i64,
    item: u32,
    count: u32,
}

const COLLECTIONS: [&str; 8] = [
    "balances: map from u64 to i64 (8 + 8 bytes)",
    "empty: tree from u8 to () (1 + 0 bytes)",
    "files: map from [u8] to [u8]",
    "levels: tree from i32 to f64 (4 + 8 bytes)",
    "orders: tree from (u16, i64) to Order (10 + 16 bytes), routed by 12 bits",
    "paths: tree from [u8] to [u8]",
    "tokens: map from [u8; 5] to [u16; 3] (5 + 6 bytes)",
    "wide: map from u128 to [u8; 5000] (16 + 5000 bytes)",
];

pub fn assert_in(engine: &Engine) {
    let found = engine.collections().unwrap();
    let found: Vec<_> = found.iter().map(|info| format!("{}: {info}", info.name)).collect();
    assert_eq!(found, COLLECTIONS);

    let balances = (0..500).chain(520..600);
    let balances = balances.map(|key| (key, if key % 3 == 0 { -(key as i64) } else { 100 }));
    assert_holds(
        &engine.fixed_map::<u64, i64>("balances").unwrap(),
        balances.chain([(u64::MAX, i64::MIN)]),
    );

    assert_holds(&engine.fixed_tree::<u8, ()>("empty").unwrap(), []);

    let levels = (-50..0).chain(1..50).map(|key| (key, f64::from(key) * 0.25));
    assert_holds(
        &engine.fixed_tree::<i32, f64>("levels").unwrap(),
        levels.chain([(i32::MIN, -536_870_912.0), (i32::MAX, f64::INFINITY)]),
    );

    let orders = engine.fixed_tree::<(u16, i64), Order>("orders").unwrap();
    assert_holds(&orders, (0..200).flat_map(orders_of));
    for customer in 0..200 {
        assert!(orders.prefix(&customer).map(Result::unwrap).eq(orders_of(customer)));
    }

    assert_holds(
        &engine.fixed_map::<[u8; 5], [u16; 3]>("tokens").unwrap(),
        [([0; 5], [0; 3]), (*b"alpha", [7, 8, 0xff00]), (*b"bravo", [4, 5, 6])],
    );
    assert_holds(
        &engine.fixed_map::<u128, [u8; 5000]>("wide").unwrap(),
        [(1 << 40, [1; 5000]), (1 << 80, [2; 5000]), (1 << 120, [3; 5000])],
    );

    let files = [
        ("becomes a blob", 16, 30_721),
        ("blob", 3, 70_001),
        ("empty", 0, 0),
        ("grows", 14, 600),
        ("largest in a slot", 2, 30_720),
        ("medium", 1, 5000),
        ("shrinks", 15, 9),
        ("was a blob", 17, 100),
    ];
    let files = files.map(|(name, first, bytes)| (name.as_bytes().into(), ramp(first, bytes)));
    let longest = (vec![b'k'; 1024].into(), b"the longest key"[..].into());
    assert_holds(&engine.bytes_map("files").unwrap(), files.into_iter().chain([longest]));

    let paths = (1..40).map(|n| (format!("/{}/{n}", n % 4).into_bytes().into(), ramp(n, n)));
    let last = (vec![0xff].into(), ramp(18, 33_000));
    assert_holds(&engine.bytes_tree("paths").unwrap(), paths.chain([last]));
}

fn orders_of(customer: u16) -> Vec<((u16, i64), Order)> {
    let order =
        |time, cents, count| ((customer, time), Order { cents, item: customer.into(), count });
    match customer % 10 {
        0 => vec![order(0, 0, 2), order(1, 1000, 1)],
        5 => vec![order(-1, -1000, 1), order(0, 0, 1), order(1, 1000, 1)],
        _ => vec![],
    }
}

pub fn ramp(first: usize, bytes: usize) -> Bytes {
    (0..=250).cycle().skip(first).take(bytes).collect::<Vec<u8>>().into()
}

/// A scan finds a key on any shard, so only the `get` shows that routing is what it was.
#[track_caller]
pub fn assert_holds<K, V, O>(
    collection: &Collection<K, V, O>,
    expected: impl IntoIterator<Item = (K::Owned, V::Owned)>,
) where
    K: Key<Owned: Ord + Debug> + ?Sized,
    V: Value<Owned: PartialEq + Debug> + ?Sized,
    O: pinslot::Order,
{
    let mut expected: Vec<_> = expected.into_iter().collect();
    expected.sort_by(|a, b| a.0.cmp(&b.0));
    let mut scanned: Vec<_> = collection.iter().map(Result::unwrap).collect();
    if !collection.info().ordered {
        scanned.sort_by(|a, b| a.0.cmp(&b.0));
    }
    assert_eq!(scanned, expected);
    assert_eq!(collection.len(), expected.len());
    for (key, value) in expected {
        assert_eq!(collection.get(key.borrow()).unwrap(), Some(value), "at {key:?}");
    }
}
