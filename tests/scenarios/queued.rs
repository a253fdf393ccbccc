//! Writes under `Durability::Batched` that outrun the ring in which they are queued.

use crate::support::*;

#[test]
fn the_last_write_wins_when_only_some_fit_the_ring() {
    let (scratch, engine) = store(starved(batched()));
    let map = engine.bytes_map("map").unwrap();
    // From empty to a blob, so that entries take one cell, many, and none.
    let value = |turn: u64| noise(turn, [0, 9, 40, 41, 700, 29 * KIB, 40 * KIB][turn as usize % 7]);
    let key = |turn: u64| noise(turn % 5, 1 + 255 * (turn % 5) as usize);
    let check = |map: &pinslot::BytesMap, end: u64| {
        for turn in end - 5..end {
            assert_eq!(map.get(&key(turn)).unwrap().as_deref(), Some(&value(turn)[..]), "{turn}");
        }
    };
    for end in (1..=12).map(|round| 53 * round) {
        map.put_many((end - 53..end).map(|turn| (key(turn), value(turn)))).unwrap();
        check(&map, end);
    }
    drop(map);
    check(&scratch.reopen(engine, config()).bytes_map("map").unwrap(), 12 * 53);
}

#[test]
fn each_thread_reads_its_own_writes_while_the_ring_wraps() {
    let (_scratch, engine) = store(starved(batched()));
    let map = engine.fixed_map::<u64, [u64; 9]>("map").unwrap();
    in_parallel(4, |thread| {
        for turn in 0..20_000 {
            let (key, value) = (thread * 16 + turn % 16, (turn % 7 > 0).then_some([turn; 9]));
            value.map_or_else(|| map.delete(&key), |value| map.put(&key, &value)).unwrap();
            assert_eq!(map.get(&key).unwrap(), value);
        }
    });
    assert_eq!(map.len(), 4 * (20_000 - 16..20_000).filter(|turn| turn % 7 > 0).count());
}
