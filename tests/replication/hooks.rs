//! Hooks on a follower.

use std::sync::mpsc;

use pinslot::{Batch, Existing, Unordered};

use crate::support::*;

#[test]
fn a_hook_sees_every_change_that_the_leader_made() {
    let (primary, directory) = (Primary::new(), directory());
    let open = |engine: &pinslot::Engine| {
        engine.collection::<u64, [u8], Unordered>("map", Default::default()).unwrap()
    };
    let (map, follower) = (open(&primary.engine), follow(&directory, primary.address()));
    primary.assert_copied_to(&[&follower]);
    let listeners = [&primary.engine, follower.engine()].map(|engine| {
        let (changes, seen) = mpsc::channel();
        let hook = open(engine).hook(Existing::Skip, move |&key, old, new| {
            changes.send((key, old.map(<[u8]>::to_vec), new.map(<[u8]>::to_vec))).unwrap();
        });
        (hook.unwrap(), seen)
    });

    // Each key is written several times in one of the leader's groups, and is gone soon after.
    let value = |turn: u64| {
        vec![turn as u8; if turn.is_multiple_of(97) { 40_000 } else { turn as usize % 300 }]
    };
    for first in (0..1000).step_by(50) {
        map.put_many((3 * first..3 * first + 150).map(|turn| (turn / 3, value(turn)))).unwrap();
        let mut batch = Batch::new();
        (first..first + 50).for_each(|key| _ = batch.delete(&map, &key));
        primary.engine.commit(batch).unwrap();
    }
    primary.assert_copied_to(&[&follower]);
    let [made, copied] = listeners.map(|(hook, seen)| {
        hook.wait().unwrap();
        let mut changes: Vec<_> = seen.try_iter().collect();
        changes.sort_by_key(|&(key, ..)| key);
        changes
    });
    assert_eq!((made.len(), copied.len()), (4000, 4000));
    assert!(made == copied);
}

#[test]
fn a_follower_gets_each_transaction_whole_and_can_run_those_that_only_read() {
    const TRANSFERS: u64 = 3000;
    let (primary, directory) = (Primary::new(), directory());
    let (numbers, follower) = (primary.numbers(), follow(&directory, primary.address()));
    numbers.put_many((0..8).map(|key| (key, TRANSFERS))).unwrap();
    primary.assert_copied_to(&[&follower]);
    let (copy, (changes, seen)) =
        (follower.engine().fixed_map::<u64, u64>("numbers").unwrap(), mpsc::channel());
    let hook =
        copy.hook(Existing::Skip, move |&key, _, new| changes.send((key, new.copied())).unwrap());
    let hook = hook.unwrap();

    let transfer = |tx: &mut pinslot::Transaction, turn: &u64| {
        let from = 1 + turn % 7;
        tx.put(&numbers, &from, &(tx.get(&numbers, &from)?.unwrap() - 1))?;
        tx.put(&numbers, &0, &(tx.get(&numbers, &0)?.unwrap() + 1))
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for first in (0..TRANSFERS).step_by(30) {
                let results = primary.engine.transact_many(first..first + 30, transfer);
                results.into_iter().for_each(Result::unwrap);
            }
        });
        eventually("the follower has them all", || {
            let read = |tx: &mut pinslot::Transaction| -> pinslot::Result<Vec<_>> {
                (0..8).map(|key| Ok(tx.get(&copy, &key)?.unwrap())).collect()
            };
            let balances = follower.engine().transact(read).unwrap();
            assert_eq!(balances.iter().sum::<u64>(), 8 * TRANSFERS);
            balances[0] == 2 * TRANSFERS
        });
    });
    hook.wait().unwrap();
    let hot = seen.try_iter().filter_map(|(key, new)| new.filter(|_| key == 0));
    assert!(hot.eq(TRANSFERS + 1..=2 * TRANSFERS));
    let refused = follower.engine().transact(|tx| tx.put(&copy, &0, &0));
    assert!(matches!(refused, Err(pinslot::Error::Following)));
}

#[test]
fn a_stuck_hook_holds_a_follower_back_but_does_not_keep_it_from_being_promoted() {
    const KEYS: u64 = 100_000;
    let (primary, directory) = (Primary::new(), directory());
    let (numbers, follower) = (primary.numbers(), follow(&directory, primary.address()));
    primary.assert_copied_to(&[&follower]);
    let copy = follower.engine().fixed_map::<u64, u64>("numbers").unwrap();
    let (release, gate) = mpsc::channel::<()>();
    copy.hook(Existing::Skip, move |_, _, _| gate.recv().unwrap_or(())).unwrap();
    numbers.put_many((0..KEYS).map(|key| (key, key))).unwrap();
    eventually("the follower stops", || {
        let before = copy.len();
        std::thread::sleep(std::time::Duration::from_millis(500));
        before > 0 && before == copy.len()
    });
    let held_at = copy.len();
    follower.promote().unwrap().bytes_map("other").unwrap().put(b"key", b"value").unwrap();
    drop(release);
    assert!(held_at < KEYS as usize);
}

#[test]
fn a_hook_is_not_told_of_entries_that_the_leader_only_moves() {
    let (primary, directory) = (Primary::new(), directory());
    let (numbers, follower) = (primary.numbers(), follow(&directory, primary.address()));
    numbers.put_many((0..2000).map(|key| (key, key))).unwrap();
    let mut batch = Batch::new();
    (0..1500).for_each(|key| _ = batch.delete(&numbers, &key));
    primary.engine.commit(batch).unwrap();
    primary.assert_copied_to(&[&follower]);
    let (keys, seen) = mpsc::channel();
    let copy = follower.engine().fixed_map::<u64, u64>("numbers").unwrap();
    let hook = copy.hook(Existing::Skip, move |&key, _, _| keys.send(key).unwrap()).unwrap();

    primary.engine.shrink().unwrap();
    numbers.put(&1999, &0).unwrap();
    primary.assert_copied_to(&[&follower]);
    hook.wait().unwrap();
    assert!(seen.try_iter().eq([1999]));
}
