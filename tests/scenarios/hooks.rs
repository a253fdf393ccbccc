//! Write hooks: what they are shown, and how little harm a bad one can do.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use pinslot::{Batch, Error, Existing, FixedMap, Hook};

use crate::support::*;

type Change = (u64, Option<u64>, Option<u64>);

fn listen(map: &FixedMap<u64, u64>, existing: Existing) -> (Hook, mpsc::Receiver<Change>) {
    let (changes, seen) = mpsc::channel();
    let hook = map.hook(existing, move |&key, old, new| {
        changes.send((key, old.copied(), new.copied())).unwrap();
    });
    (hook.unwrap(), seen)
}

#[test]
fn each_change_is_shown_once_and_nothing_else_is() {
    in_each_mode(config(), |engine| {
        let [map, other] = ["map", "other"].map(|name| engine.fixed_map(name).unwrap());
        map.put_many((0..20_000).map(|key| (key, 0))).unwrap();
        let (hook, seen) = listen(&map, Existing::Skip);
        map.put_many([(1, 1), (1, 2)]).unwrap();
        other.put(&1, &9).unwrap();
        assert!(!map.insert(&1, &9).unwrap());
        map.take(&1).unwrap();
        map.delete(&1).unwrap();
        for expected in [Some(&9), None] {
            let mut batch = Batch::new();
            batch.require(&map, &1, expected).put(&map, &1, &3).put(&other, &2, &9);
            assert_eq!(engine.commit(batch).is_ok(), expected.is_none());
        }
        hook.wait().unwrap();
        let values = [Some(0), Some(1), Some(2), None, Some(3)];
        let expected: Vec<_> = values.windows(2).map(|pair| (1, pair[0], pair[1])).collect();
        assert_eq!(seen.try_iter().collect::<Vec<_>>(), expected);

        hook.remove();
        map.put(&1, &4).unwrap();
        assert_eq!(seen.iter().count(), 0);
    });
}

#[test]
fn a_hook_installed_under_load_can_keep_an_exact_mirror() {
    in_each_mode(config().snapshot_bytes_max(1 << 30), |engine| {
        let map = engine.collection::<u64, [u8], pinslot::Unordered>("map", Default::default());
        let map = map.unwrap();
        map.put_many((0..2000).map(|key| (key, <[u8]>::value(key)))).unwrap();
        let write = |round: u64| {
            let (mut random, mut batch) = (fastrand::Rng::with_seed(round), Batch::new());
            for _ in 0..20 {
                batch.put(&map, &random.u64(..2000), &<[u8]>::value(random.u64(..)));
                batch.delete(&map, &random.u64(..2000));
            }
            engine.commit(batch).unwrap();
        };
        let mirror = Arc::new(Mutex::new(HashMap::new()));
        let shared = Arc::clone(&mirror);
        let follow = move |&key: &u64, old: Option<&[u8]>, new: Option<&[u8]>| {
            let mut mirror = shared.lock().unwrap();
            assert!(mirror.remove(&key).as_deref() == old, "a gap in the changes of key {key}");
            mirror.extend(new.map(|new| (key, new.to_vec())));
        };
        let hook = under_load(write, || {
            let hook = map.hook(Existing::Replay, follow).unwrap();
            // Moving an entry is not a change.
            engine.shrink().unwrap();
            hook.wait().unwrap();
            hook
        });
        hook.wait().unwrap();
        let entries = all(map.iter()).into_iter().map(|(key, value)| (key, value.to_vec()));
        assert!(*mirror.lock().unwrap() == entries.collect());
    });
}

#[test]
fn a_slow_replay_misses_nothing_however_little_snapshots_may_hold() {
    let (_scratch, engine) = store(config().memory_budget(256 << 20).snapshot_bytes_max(64 << 10));
    let map = engine.fixed_map::<u64, u64>("map").unwrap();
    map.put_many((0..20_000).map(|key| (key, 0))).unwrap();
    let ((release, gate), (keys, seen)) = (mpsc::channel::<()>(), mpsc::channel());
    let hook = map.hook(Existing::Replay, move |&key, _, _| {
        gate.recv().unwrap_or(());
        keys.send(key).unwrap();
    });
    map.put_many((0..1000).map(|key| (key, 1))).unwrap();
    drop(release);
    hook.unwrap().wait().unwrap();
    assert_eq!(seen.try_iter().count(), 21_000);
}

#[test]
fn closing_waits_for_the_hooks_and_then_drops_them() {
    let (_scratch, engine) = store(batched());
    let map = engine.fixed_map("map").unwrap();
    let listeners = [(); 2].map(|()| listen(&map, Existing::Skip).1);
    (0..5000).for_each(|turn| map.put(&0, &turn).unwrap());
    drop((map, engine));
    for seen in listeners {
        assert!(seen.try_iter().map(|(.., new)| new).eq((0..5000).map(Some)));
        assert_eq!(seen.try_recv(), Err(mpsc::TryRecvError::Disconnected));
    }
}

#[test]
fn a_hook_that_panics_misses_that_one_change() {
    let (_scratch, engine) = store(config());
    let map = engine.fixed_map::<u64, u64>("map").unwrap();
    let (keys, seen) = mpsc::channel();
    let hook = map.hook(Existing::Skip, move |&key, _, _| {
        assert!(key != 13, "unlucky");
        keys.send(key).unwrap();
    });
    let hook = hook.unwrap();
    map.put(&13, &1).unwrap();
    map.put(&14, &1).unwrap();
    assert_fails!(hook.wait(), Error::HookPanicked(_), "unlucky");
    hook.wait().unwrap();
    assert_eq!((seen.try_recv(), map.len()), (Ok(14), 2));
}

#[test]
fn a_hook_can_keep_an_index_while_the_writer_is_held_back_for_it() {
    in_each_mode(config(), |engine| {
        let map = engine.fixed_map::<u64, [u64; 200]>("map").unwrap();
        let index = engine.fixed_tree::<(u64, u64), ()>("index").unwrap();
        let (inner, inner_map, inner_index) = (engine.clone(), map.clone(), index.clone());
        let hook = map.hook(Existing::Skip, move |&key, old, new| {
            assert!(inner.snapshot().unwrap().contains(&inner_map, &key).unwrap());
            let mut batch = Batch::new();
            old.map(|old| batch.delete(&inner_index, &(old[0], key)));
            new.map(|new| batch.put(&inner_index, &(new[0], key), &()));
            inner.commit(batch).unwrap();
        });
        map.put_many((0..300).map(|turn| (turn % 100, [turn / 100; 200]))).unwrap();
        hook.unwrap().wait().unwrap();
        assert!(all(index.iter()).into_iter().eq((0..100).map(|key| ((2, key), ()))));
    });
}

#[test]
fn a_hook_can_write_to_its_own_collection_and_administer_the_engine() {
    in_each_mode(config(), |engine| {
        let (map, target) = (engine.fixed_map::<u64, u64>("map").unwrap(), Scratch::new());
        let (inner, inner_map, path) = (engine.clone(), map.clone(), target.path().to_owned());
        let (done, outcome) = mpsc::channel();
        let administer = move || {
            inner.flush()?;
            inner.shrink()?;
            assert!(inner.verify(None)?.is_intact());
            inner.backup(&path, Some(1))?;
            inner.bytes_map("other")?.hook(Existing::Replay, |_, _, _| {})?;
            inner.drop_collection("map")
        };
        let count_down = move |key: &u64, _: Option<&u64>, new: Option<&u64>| match new {
            Some(left @ 1..) => inner_map.put(key, &(left - 1)).unwrap(),
            _ => done.send(administer()).unwrap(),
        };
        map.hook(Existing::Skip, count_down).unwrap();
        map.put(&0, &3).unwrap();
        outcome.recv().unwrap().unwrap();
        assert_eq!(
            all(target.open(config()).fixed_map::<u64, u64>("map").unwrap().iter()),
            [(0, 0)]
        );
    });
}

#[test]
fn a_hook_can_close_the_engine_even_while_another_thread_does() {
    for is_race in [false, true] {
        let (scratch, engine) = store(batched());
        let map = engine.fixed_map::<u64, u64>("map").unwrap();
        let (inner, (done, outcome)) = (engine.clone(), mpsc::channel());
        map.hook(Existing::Skip, move |_, _, _| done.send(inner.close()).unwrap()).unwrap();
        map.put(&1, &2).unwrap();
        if is_race {
            engine.close().unwrap();
        }
        outcome.recv().unwrap().unwrap();
        assert_fails!(map.get(&1), Error::Closed);
        assert_eq!(scratch.open(config()).fixed_map::<u64, u64>("map").unwrap().len(), 1);
    }
}

#[test]
fn a_stuck_hook_holds_writers_back_but_not_readers() {
    const WRITES: u64 = 20_000;
    let (_scratch, engine) = store(starved(batched()));
    let map = engine.fixed_map::<u64, Record>("map").unwrap();
    let (release, gate) = mpsc::channel::<()>();
    let hook = map.hook(Existing::Skip, move |_, _, _| gate.recv().unwrap_or(())).unwrap();
    let written = AtomicU64::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for key in 0..WRITES {
                map.put(&key, &Record::value(key)).unwrap();
                written.fetch_add(1, SeqCst);
            }
        });
        eventually("the writer stops", || {
            let before = written.load(SeqCst);
            std::thread::sleep(Duration::from_millis(200));
            before > 0 && before == written.load(SeqCst)
        });
        assert_eq!(map.get(&0).unwrap(), Some(Record::value(0)));
        let is_held_back = written.load(SeqCst) < WRITES;
        drop(release);
        assert!(is_held_back);
    });
    hook.wait().unwrap();
    assert_eq!(map.len(), WRITES as usize);
}

#[test]
fn a_replay_misses_nothing_though_its_hook_is_removed() {
    let (_scratch, engine) = store(config().snapshot_bytes_max(64 << 10));
    let map = engine.fixed_map::<u64, u64>("map").unwrap();
    map.put_many((0..20_000).map(|key| (key, 0))).unwrap();
    let ((release, gate), (values, seen)) = (mpsc::channel::<()>(), mpsc::channel());
    let hook = map.hook(Existing::Replay, move |_, _, new| {
        gate.recv().unwrap_or(());
        values.send(new.copied()).unwrap();
    });
    hook.unwrap().remove();
    map.put_many((0..20_000).map(|key| (key, 1))).unwrap();
    drop(release);
    assert!(seen.iter().eq([Some(0); 20_000]));
}
