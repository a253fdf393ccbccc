//! Keys and values of every length.

use pinslot::{Batch, Bytes, Error, Existing};

use crate::support::*;

const KEY_BYTES_MAX: usize = 1024;
const VALUE_BYTES_MAX: usize = 16 * MIB;

#[test]
fn the_shortest_and_longest_keys_and_values_survive_a_reopen() {
    let lengths = [0, 1, INLINE_BYTES_MAX, INLINE_BYTES_MAX + 1, 32 * KIB, VALUE_BYTES_MAX];
    let entries = lengths.into_iter().zip(0..).flat_map(|(length, seed)| {
        [1, KEY_BYTES_MAX].map(|key_bytes| (vec![seed; key_bytes], noise(seed.into(), length)))
    });
    let entries: Vec<(Bytes, Bytes)> = entries.map(|(k, v)| (k.into(), v.into())).collect();
    let (scratch, engine) = store(starved(config()));
    engine.bytes_tree("tree").unwrap().put_many(entries.iter().cloned()).unwrap();
    let engine = scratch.reopen(engine, starved(config()));
    assert!(all(engine.bytes_tree("tree").unwrap().iter()) == entries);
}

#[test]
fn input_past_a_limit_is_refused_by_every_operation() {
    let (_scratch, engine) = store(batched());
    let (map, snapshot) = (engine.bytes_map("map").unwrap(), engine.snapshot().unwrap());
    let writes = |key: &[u8], value: &[u8]| {
        let mut batch = Batch::new();
        batch.put(&map, key, value);
        [
            map.put(key, value),
            map.put_many([(key, value)]),
            map.insert(key, value).map(drop),
            map.swap(key, value).map(drop),
            map.update(key, |_| Some(value.into())).map(drop),
            engine.commit(batch),
        ]
    };
    for key in [&[][..], &[0; KEY_BYTES_MAX + 1]] {
        let others = [
            map.get(key).map(drop),
            map.get_many([key]).map(drop),
            map.contains(key).map(drop),
            map.delete(key),
            snapshot.get(&map, key).map(drop),
        ];
        for outcome in writes(key, b"value").into_iter().chain(others) {
            assert_fails!(outcome, Error::Invalid(_), "key", "1024");
        }
    }
    for outcome in writes(b"key", &vec![0; VALUE_BYTES_MAX + 1]) {
        assert_fails!(outcome, Error::Invalid(_), "value", "16777216");
    }
    assert!(map.is_empty());
}

#[test]
fn an_empty_value_is_not_an_absent_one_and_padding_is_not_data() {
    let (_scratch, engine) = store(config());
    let map = engine.bytes_map("map").unwrap();
    assert!(!map.compare_and_swap(b"k", Some(b""), None).unwrap());
    assert!(map.insert(b"k", b"").unwrap() && !map.insert(b"k", b"").unwrap());
    assert!(!map.compare_and_swap(b"k", Some(b"\0"), None).unwrap());
    assert_eq!(map.get_many([&b"k"[..], b"k\0"]).unwrap(), [Some(Bytes::default()), None]);
}

#[test]
fn a_value_moves_through_every_size_class_and_back() {
    let (scratch, engine) = store(batched().shards(1));
    let tree = engine.bytes_tree("tree").unwrap();
    let next = |&length: &usize| (length < 40 * KIB).then_some(length + 1 + length / 50);
    let lengths: Vec<_> = std::iter::successors(Some(0), next).collect();
    let mut old = None;
    for &length in lengths.iter().chain(lengths.iter().rev()) {
        let new = noise(length as u64, length);
        assert!(tree.swap(b"key", &new).unwrap() == old, "on the way to {length} bytes");
        old = Some(new.into());
    }
    let tree = scratch.reopen(engine, config()).bytes_tree("tree").unwrap();
    assert_eq!(all(tree.iter()), [(b"key"[..].into(), Bytes::default())]);
}

#[test]
fn large_values_work_with_every_operation() {
    in_each_mode(config().snapshot_bytes_max(1 << 30), |engine| {
        let tree = engine.bytes_tree("tree").unwrap();
        let (first, other) = (noise(1, 512 * KIB), noise(2, 100 * KIB + 1));
        let mut near_miss = first.clone();
        near_miss[300 * KIB] ^= 1;
        assert!(tree.insert(b"a", &first).unwrap() && !tree.insert(b"a", &other).unwrap());
        let (changes, seen) = std::sync::mpsc::channel();
        let hook = tree.hook(Existing::Replay, move |_, old, new| {
            changes.send((old.map(<[u8]>::len), new.map(<[u8]>::len))).unwrap();
        });

        assert!(!tree.compare_and_swap(b"a", Some(&near_miss), None).unwrap());
        assert!(tree.compare_and_swap(b"a", Some(&first), Some(&other)).unwrap());
        let doubled = tree.update(b"a", |old| Some(old?.repeat(2).into())).unwrap().unwrap();
        assert!(doubled == other.repeat(2) && tree.swap(b"a", &first).unwrap() == Some(doubled));
        for expected in [&near_miss, &first] {
            let mut batch = Batch::new();
            batch.require(&tree, b"b", None).require(&tree, b"a", Some(expected));
            batch.put(&tree, b"b", &first).put(&tree, b"b", &other);
            match engine.commit(batch) {
                Err(Error::ConditionFailed { index: 1, .. }) => assert!(*expected == near_miss),
                outcome => assert!(outcome.is_ok() && *expected == first, "{outcome:?}"),
            }
        }
        assert!(tree.last().unwrap().unwrap().1 == other && tree.contains(b"a").unwrap());
        assert!(tree.take(b"a").unwrap().unwrap() == first);
        assert!(tree.get_many([*b"a", *b"b"]).unwrap() == [None, Some(other.into())]);
        hook.unwrap().wait().unwrap();
        assert!(seen.try_iter().any(|change| change == (Some(512 * KIB), None)));
    });
}

#[test]
fn a_snapshot_keeps_a_large_value_from_being_overwritten_or_punched() {
    let (_scratch, engine) = store(config().shards(1).journal_bytes(16 << 10));
    let map = engine.bytes_map("map").unwrap();
    map.put(b"key", &noise(0, 200 * KIB)).unwrap();
    let snapshot = engine.snapshot().unwrap();
    for seed in 1..6 {
        map.put(b"key", &noise(seed, 200 * KIB)).unwrap();
        engine.shrink().unwrap();
    }
    assert!(snapshot.get(&map, b"key").unwrap().unwrap() == noise(0, 200 * KIB));
}

#[test]
fn a_large_value_is_never_read_torn_while_its_space_is_reused() {
    in_each_mode(config(), |engine| {
        let map = engine.bytes_map("map").unwrap();
        let write = |round: u64| map.put(b"key", &<[u8]>::value(round * 61)).unwrap();
        let read = || <[u8]>::stamp(&map.get(b"key").unwrap().unwrap()) / 61;
        under_load(write, || {
            let rounds = std::iter::repeat_with(read).take_while(|&round| round < 60);
            assert!(rounds.is_sorted());
        });
    });
}

#[test]
fn large_values_are_written_once() {
    let (_scratch, engine) = store(config().shards(1));
    let map = engine.bytes_map("map").unwrap();
    map.put_many((0..64u128).map(|id| (id.to_be_bytes(), noise(id as u64, 512 * KIB)))).unwrap();
    engine.close().unwrap();
    assert!((32 * MIB..48 * MIB).contains(&total(&engine, |shard| shard.bytes_written)));
}
