//! The futures, on executors of one thread, where one that blocked would hang its test.

use std::path::Path;
use std::pin::pin;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::try_join_all;
use pinslot::{Batch, BytesTree, Config, Engine, Existing, Result};

use crate::support::*;

fn tokio() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().build().unwrap()
}

/// Awaits every kind of future that the library has.
async fn tour(path: &Path, config: Config) -> Result<()> {
    let engine = Engine::open_async(path.join("store"), config.clone()).await?;
    let tree: BytesTree = engine.collection_async("tree", Default::default()).await?;
    let (changes, seen) = std::sync::mpsc::channel();
    let hook = tree.hook_async(Existing::Skip, move |_, _, _| changes.send(()).unwrap()).await?;
    let large = noise(0, MIB);

    tree.put_async(b"a", &large).await?;
    tree.put_many_async([(*b"b", *b"1"), (*b"c", *b"2")]).await?;
    let snapshot = engine.snapshot_async().await?;
    assert!(tree.insert_async(b"d", b"3").await?);
    assert!(tree.swap_async(b"a", b"4").await?.unwrap() == large);
    assert!(tree.compare_and_swap_async(b"a", Some(b"4"), Some(b"5")).await?);
    tree.update_async(b"b", |old| Some(old?.repeat(2).into())).await?;
    assert_eq!(tree.take_async(b"c").await?.unwrap(), b"2");
    tree.delete_async(b"d").await?;
    let mut batch = Batch::new();
    batch.put(&tree, b"z", b"6");
    engine.commit_async(batch).await?;
    engine.flush_async().await?;
    hook.wait_async().await?;
    assert_eq!(seen.try_iter().count(), 10);

    assert_eq!(tree.get_async(b"b").await?.unwrap(), b"11");
    assert_eq!(tree.get_many_async([*b"c", *b"z"]).await?, [None, Some(b"6"[..].into())]);
    assert!(tree.contains_async(b"a").await? && !tree.is_empty_async().await);
    assert_eq!(tree.len_async().await, 3);
    assert_eq!(tree.first_async().await?.unwrap().0, b"a");
    assert_eq!(tree.last_async().await?.unwrap().0, b"z");
    assert!(snapshot.get_async(&tree, b"a").await?.unwrap() == large);
    assert!(snapshot.contains_async(&tree, b"c").await?);
    assert_eq!(snapshot.get_many_async(&tree, [*b"z"]).await?, [None]);
    let mut scan = snapshot.iter(&tree);
    assert_eq!(scan.next_back_async().await.unwrap()?.0, b"c");
    assert_eq!(scan.next_async().await.unwrap()?.0, b"a");

    let swap = |tx: &mut pinslot::Transaction, key: &[u8; 1]| {
        let old = tx.get(&tree, key)?;
        tx.put(&tree, key, &large).map(|()| old)
    };
    assert_eq!(engine.transact_async(|tx| swap(tx, b"z")).await?.unwrap(), b"6");
    assert!(engine.transact_many_async([*b"z"], swap).await.remove(0)?.unwrap() == large);

    engine.shrink_async().await?;
    assert!(engine.verify_async(None).await?.is_intact());
    engine.backup_async(path.join("backup"), None).await?;
    engine.drop_collection_async("tree").await?;
    assert_eq!(engine.collections_async().await?, []);
    engine.close_async().await?;
    assert_eq!(
        Engine::salvage_async(path.join("backup"), path.join("new"), config).await?.copied,
        3
    );
    Ok(())
}

#[test]
fn every_future_is_send_and_works_on_tokio() {
    let (scratch, runtime) = (Scratch::new(), tokio());
    let task = runtime.spawn(async move { tour(scratch.path(), config()).await });
    runtime.block_on(task).unwrap().unwrap();
}

#[test]
fn every_future_works_on_another_executor() {
    let config = starved(batched()).snapshot_bytes_max(1 << 30);
    block_on(tour(Scratch::new().path(), config)).unwrap();
}

#[test]
fn one_task_keeps_thousands_of_writes_and_reads_in_flight() {
    in_each_mode(config(), |engine| {
        let map = &engine.fixed_map::<u64, Record>("map").unwrap();
        let put = |key| async move { map.put_async(&key, &Record::value(key)).await };
        tokio().block_on(try_join_all((0..5000).map(put))).unwrap();
        let get = |key| async move { map.get_async(&key).await };
        let values = block_on(try_join_all((0..5000).map(get))).unwrap();
        assert!(values.into_iter().eq((0..5000).map(|key| Some(Record::value(key)))));
    });
}

#[test]
fn dropped_futures_leave_batches_whole_and_nothing_held() {
    in_each_mode(config(), |engine| {
        let map = engine.bytes_map("map").unwrap();
        let keys = || (0..6).map(<[u8]>::key);
        for stamp in 0..130 {
            let (mut batch, value) = (Batch::new(), <[u8]>::value(stamp / 8 * 61 + stamp % 3));
            for key in keys() {
                batch.put(&map, &key, &value);
            }
            let mut work = pin!(async {
                let commit = engine.commit_async(batch);
                let (swap, read) = (map.swap_async(b"lone", &value), map.get_many_async(keys()));
                futures::try_join!(commit, swap, read, engine.snapshot_async()).unwrap();
            });
            // Each round gets a different way before it is dropped.
            for _ in 0..stamp % 5 {
                if work.as_mut().now_or_never().is_some() {
                    break;
                }
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
            let values = engine.snapshot().unwrap().get_many(&map, keys()).unwrap();
            assert!(values.iter().all(|value| *value == values[0]));
        }
        map.put_many(keys().map(|key| (key, *b"last"))).unwrap();
        engine.flush().unwrap();
        eventually("no snapshot is left", || total(engine, |shard| shard.snapshot_bytes) == 0);
        assert_eq!(engine.verify(None).unwrap().damage, []);
    });
}

#[test]
fn a_scan_loses_no_entry_to_dropped_futures() {
    let (_scratch, engine) = store(starved(config()));
    let map = engine.bytes_map("map").unwrap();
    let tree = engine.bytes_tree("tree").unwrap();
    let entries = || (0..2000).map(|key| (<[u8]>::key(key), <[u8]>::value(key)));
    map.put_many(entries()).and_then(|()| tree.put_many(entries())).unwrap();

    fn impatiently<O: pinslot::Order>(
        mut scan: pinslot::Iter<[u8], [u8], O>,
    ) -> Vec<(pinslot::Bytes, pinslot::Bytes)> {
        let next = |turn: u64| match turn % 3 {
            0 => Some(block_on(scan.next_async())),
            _ => scan.next_async().now_or_never(),
        };
        sorted((0..).filter_map(next).map_while(|entry| entry))
    }
    let (expected, snapshot) = (sorted(entries().map(Ok)), engine.snapshot().unwrap());
    assert!(impatiently(map.iter()) == expected && impatiently(snapshot.iter(&map)) == expected);
    assert!(impatiently(tree.iter()) == expected && impatiently(snapshot.iter(&tree)) == expected);
}

#[test]
fn back_pressure_suspends_a_write_and_not_its_executor() {
    let (_scratch, engine) = store(starved(batched()));
    let map = engine.fixed_map::<u64, Record>("map").unwrap();
    // Only this thread can release the hook, and the writes cannot all be accepted until it does.
    let (release, gate) = std::sync::mpsc::channel::<()>();
    map.hook(Existing::Skip, move |_, _, _| gate.recv().unwrap_or(())).unwrap();
    let mut writes = pin!(map.put_many_async((0..20_000).map(|key| (key, Record::value(key)))));
    for _ in 0..100 {
        assert!(writes.as_mut().now_or_never().is_none());
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    drop(release);
    block_on(writes).unwrap();
    assert_eq!(map.len(), 20_000);
}

#[test]
fn a_future_that_is_no_longer_polled_holds_up_nobody() {
    in_each_mode(config(), |engine| {
        let map = &engine.fixed_map::<u64, Record>("map").unwrap();
        let write = |first: u64| async move {
            let mut batch = Batch::new();
            for key in first..first + 10 {
                batch.put(map, &key, &Record::value(key));
            }
            engine.commit_async(batch).await
        };
        let mut neglected: Vec<_> = (0..300).map(|first| write(first).boxed().fuse()).collect();
        neglected.iter_mut().for_each(|write| drop(write.now_or_never()));
        map.put_many((0..2000).map(|key| (key, Record::value(key)))).unwrap();
        assert_eq!(engine.snapshot().unwrap().len(map).unwrap(), 2000);
    });
}

#[test]
fn a_spawned_task_can_map_borrowed_items_into_the_bulk_calls() {
    let (_scratch, engine) = store(config());
    let map = engine.fixed_map::<u64, u64>("map").unwrap();
    let task = async move {
        let rows = [(1, 10), (2, 20)];
        map.put_many_async(rows.iter().map(|row| (row.0, row.1))).await?;
        map.put_many_async(rows.iter().map(|(key, value)| (value, key))).await?;
        let live = map.get_many_async(rows.iter().map(|row| &row.0)).await?;
        let snapshot = engine.snapshot_async().await?;
        Result::Ok([live, snapshot.get_many_async(&map, rows.iter().map(|row| &row.1)).await?])
    };
    let runtime = tokio();
    let found: Result<_> = runtime.block_on(runtime.spawn(task)).unwrap();
    assert_eq!(found.unwrap(), [[Some(10), Some(20)], [Some(1), Some(2)]]);
}
