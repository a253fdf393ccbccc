//! A full disk that copies on write, so that even an overwrite or a sync can find no space.
//!
//! Nothing here frees space unasked, so a call that waits for space when it need not is a hang.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use pinslot_ring::simulation::{Overwrites, SimDisk};

use super::key_on;
use super::machine::Machine;
use crate::client::open::OpenMode;
use crate::ids::BatchId;
use crate::link::request::Task;
use crate::{
    Batch, BytesMap, CollectionOptions, Config, Durability, Engine, Error, FixedMap, Health,
    ManualClock, Result,
};

type Value = [u8; 1000];
type Map = FixedMap<u32, Value>;

/// Only a flush or a batch starts a sync.
const BATCHED: Durability = Durability::Batched { interval: Duration::from_secs(60), writes: 1000 };

struct Store {
    disk: SimDisk,
    machine: Machine,
    engine: Engine,
    map: Map,
    blobs: BytesMap,
}

impl Store {
    fn new(seed: u64, overwrites: Overwrites, config: Config) -> Self {
        let disk = SimDisk::new(seed);
        disk.set_overwrites(overwrites);
        Self::open(disk, seed, config)
    }

    fn open(disk: SimDisk, seed: u64, config: Config) -> Self {
        let mut machine = Machine::new(Rng::with_seed(seed));
        let engine = machine.open(&disk, config, OpenMode::Use).unwrap();
        let (map, blobs) = (engine.fixed_map("map").unwrap(), engine.bytes_map("blobs").unwrap());
        Self { disk, machine, engine, map, blobs }
    }

    /// What a power cut would leave now, opened with space to spare.
    fn crashed(&self) -> Self {
        let disk = self.disk.fork();
        disk.restore_power();
        disk.set_full(false);
        Self::open(disk, 0, Config::default())
    }

    fn run(&mut self, call: impl Future<Output = Result<()>> + 'static) -> Result<()> {
        self.machine.block_on(call)
    }

    /// Lets time pass: enough for many retries, if there is nothing else to do.
    fn pause(&mut self) {
        (0..5000).take_while(|_| self.machine.tick()).for_each(drop);
    }

    fn put(&self, key: u32, byte: u8) -> impl Future<Output = Result<()>> + use<> {
        let map = self.map.clone();
        async move { map.put_async(&key, &[byte; 1000]).await }
    }

    fn put_many<K: IntoIterator<Item = u32> + 'static>(
        &self,
        keys: K,
        byte: u8,
    ) -> impl Future<Output = Result<()>> + use<K> {
        let map = self.map.clone();
        async move { map.put_many_async(keys.into_iter().map(|key| (key, [byte; 1000]))).await }
    }

    fn put_large(&self, key: u8) -> impl Future<Output = Result<()>> + use<> {
        let blobs = self.blobs.clone();
        async move { blobs.put_async(&[key], &[key; 32_000]).await }
    }

    fn commit(&self, pairs: &[(u32, Value)]) -> impl Future<Output = Result<()>> + use<> {
        let (engine, mut batch) = (self.engine.clone(), Batch::new());
        pairs.iter().for_each(|(key, value)| _ = batch.put(&self.map, key, value));
        async move { engine.commit_async(batch).await }
    }

    fn flush(&self) -> impl Future<Output = Result<()>> + use<> {
        let engine = self.engine.clone();
        async move { engine.flush_async().await }
    }

    /// Takes a checkpoint on the first shard.
    fn checkpoint(&self, trim: bool) -> impl Future<Output = Result<()>> + use<> {
        let port = Arc::clone(&self.engine.core().ports()[0]);
        async move { port.ask(if trim { Task::Compact } else { Task::Checkpoint }).await }
    }

    /// The first byte of each key's value.
    fn get(&mut self, keys: impl IntoIterator<Item = u32> + 'static) -> Vec<Option<u8>> {
        let map = self.map.clone();
        let values = self.machine.block_on(async move { map.get_many_async(keys).await });
        values.unwrap().into_iter().map(|value| value.map(|value| value[0])).collect()
    }

    fn holds_large(&mut self, key: u8) -> bool {
        let blobs = self.blobs.clone();
        let value = self.machine.block_on(async move { blobs.get_async(&[key]).await });
        value.unwrap().inspect(|value| assert!(*value == [key; 32_000])).is_some()
    }

    fn health(&self) -> Health {
        self.engine.stats().shards[0].health.clone()
    }
}

fn one_shard() -> Config {
    Config::default().shards(1)
}

#[track_caller]
fn assert_full(result: Result<()>) {
    assert!(matches!(result, Err(Error::DiskFull { .. })), "{result:?}");
}

#[test]
fn every_kind_of_synced_write_is_refused_and_leaves_no_trace() {
    for (seed, mode) in (0..20).zip([Durability::Sync, Durability::SyncEach].into_iter().cycle()) {
        let config = Config::default().shards(2).durability(mode);
        let mut it = Store::new(seed, Overwrites::Copied, config);
        it.run(it.put_many(0..8, 1)).unwrap();
        let write_every_way = |it: &mut Store| {
            let map = it.map.clone();
            let calls = [
                it.machine.start(it.put(2, 2)),
                it.machine.start(it.put(8, 2)),
                it.machine.start(it.put_many(9..20, 2)),
                it.machine.start(it.commit(&[(20, [2; 1000])])),
                it.machine.start(it.commit(&[(key_on(0), [2; 1000]), (key_on(1), [2; 1000])])),
                it.machine.start(it.put_large(1)),
                it.machine.start(async move { map.delete_async(&7).await }),
            ];
            calls.map(|call| it.machine.finish(&call))
        };

        it.disk.set_full(true);
        write_every_way(&mut it).into_iter().for_each(assert_full);
        let before: Vec<_> = (0..21).map(|key| (key < 8).then_some(1)).collect();
        assert_eq!(it.get(0..21), before);
        assert_eq!(it.crashed().get(0..21), before);
        it.run(it.flush()).unwrap();

        it.disk.set_full(false);
        write_every_way(&mut it).into_iter().for_each(Result::unwrap);
        let mut crashed = it.crashed();
        assert_eq!(crashed.get(7..21), [&[None][..], &[Some(2); 13]].concat());
        assert!(crashed.holds_large(1));
    }
}

#[test]
fn refused_writes_give_back_their_slots_and_their_pages() {
    let sizes = [0, 100].map(|refusals| {
        let mut it = Store::new(0, Overwrites::Copied, one_shard().memory_budget(1));
        it.run(it.put_many(0..600, 1)).unwrap();
        it.pause();
        it.disk.set_full(true);
        for key in (0..600).step_by(6).take(refusals) {
            assert_full(it.run(it.commit(&[(key, [2; 1000]), (600 + key, [2; 1000])])));
        }
        it.disk.set_full(false);
        // This would wait for ever if the cache were full of pinned pages.
        it.run(it.put_many(600..700, 3)).unwrap();
        it.run(it.checkpoint(true)).unwrap();
        it.disk.contents("shard-000.0001.slots").len()
    });
    assert!(sizes[0] > 700_000 && sizes[0] == sizes[1], "{sizes:?}");
}

/// Four values make a record of a block and a little, and the fourth ends in the second block.
fn two_blocks(first_byte: u8, last: u8) -> [(u32, Value); 4] {
    let mut pairs = [(0, [1; 1000]), (1, [1; 1000]), (2, [1; 1000]), (3, [last; 1000])];
    pairs[0].1[0] = first_byte;
    pairs
}

#[test]
fn the_next_record_never_completes_one_that_was_refused() {
    for seed in 0..6 {
        for cut in 0.. {
            let mut it = Store::new(seed, Overwrites::Copied, one_shard());
            it.disk.set_full(true);
            assert_full(it.run(it.commit(&two_blocks(7, 1))));
            it.disk.set_full(false);
            it.disk.cut_power_after(cut);
            if it.run(it.commit(&two_blocks(8, 1))).is_ok() {
                assert_eq!(it.crashed().get([0]), [Some(8)]);
                break;
            }
            (0..30).for_each(|_| assert_ne!(it.crashed().get([0]), [Some(7)]));
        }
    }
}

/// The second refused record lacks only zeros, where the first has left other bytes for now.
#[test]
fn a_crash_never_completes_a_refused_record_by_losing_an_earlier_one() {
    for seed in 0..16 {
        let mut it = Store::new(seed, Overwrites::Copied, one_shard());
        let put =
            |blobs: BytesMap, value: Vec<u8>| async move { blobs.put_async(&[0], &value).await };
        it.disk.set_full(true);
        assert_full(it.run(put(it.blobs.clone(), vec![1; 28_000])));
        it.disk.set_full(false);
        it.run(it.put(0, 1)).unwrap();
        it.disk.set_full(true);
        let call = it.machine.start(put(it.blobs.clone(), vec![0; 6000]));
        it.pause();
        if let Some(result) = call.take() {
            assert_full(result);
            (0..200).for_each(|_| assert!(!it.crashed().holds_large(0)));
        }
    }
}

#[test]
fn a_record_that_may_be_whole_is_not_refused_but_written_again() {
    // One lacks only zeros, which the journal holds anyway. The other lacks only its sync.
    for (overwrites, last) in [(Overwrites::Copied, 0), (Overwrites::CopiedLate, 1)] {
        let mut waits = 0;
        for seed in 0..12 {
            let mut it = Store::new(seed, overwrites, one_shard());
            it.disk.set_full(true);
            let call = it.machine.start(it.commit(&two_blocks(7, last)));
            it.pause();
            if let Some(result) = call.take() {
                assert_full(result);
                (0..12).for_each(|_| assert_eq!(it.crashed().get([0]), [None]));
                continue;
            }
            waits += 1;
            assert_full(it.run(it.put(9, 1)));
            assert_full(it.run(it.flush()));
            it.disk.set_full(false);
            it.machine.finish(&call).unwrap();
            assert_eq!(it.crashed().get([0, 9]), [Some(7), None]);
        }
        assert!(waits > 0, "{overwrites:?} never left a whole record");
    }
}

#[test]
fn a_read_of_a_due_entry_does_not_wait_for_space() {
    for seed in 0..12 {
        let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
        let mut it = Store::new(seed, Overwrites::CopiedLate, one_shard().clock(&clock));
        it.map = it.engine.collection("codes", CollectionOptions::default().expiring()).unwrap();
        let map = it.map.clone();
        it.run(async move { map.put_for_async(&0, &[1; 1000], second).await }).unwrap();
        it.disk.set_full(true);
        clock.advance(second);
        assert_eq!(it.get([0]), [None]);
    }
}

#[test]
fn an_entry_is_not_seen_to_expire_while_its_renewal_waits_for_space() {
    let mut stalls = 0;
    for seed in 0..12 {
        let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
        let mut it = Store::new(seed, Overwrites::CopiedLate, one_shard().clock(&clock));
        it.map = it.engine.collection("codes", CollectionOptions::default().expiring()).unwrap();
        let [map, renewer, reader] = [(); 3].map(|()| it.map.clone());
        it.run(async move { map.put_for_async(&0, &[1; 1000], second).await }).unwrap();
        it.disk.set_full(true);
        let renewal =
            it.machine.start(async move { renewer.set_time_left_async(&0, Duration::MAX).await });
        it.pause();
        clock.advance(second);
        let seen = it.machine.block_on(async move { reader.contains_async(&0).await });
        it.disk.set_full(false);
        if it.machine.finish(&renewal).is_ok() {
            assert_full(seen.map(drop));
            stalls += 1;
        }
    }
    assert!(stalls > 0);
}

/// Recovery would find the header at the start of the other file, and hold the file to the length
/// that the header vouches for.
#[test]
fn a_file_is_not_cut_under_the_header_of_a_refused_record() {
    for seed in 0..8 {
        let mut it = Store::new(seed, Overwrites::Copied, one_shard());
        it.run(it.put_many(0..200, 1)).unwrap();
        (0..2).for_each(|_| it.run(it.checkpoint(false)).unwrap());
        it.disk.set_full(true);
        assert_full(it.run(it.commit(&two_blocks(7, 2))));
        it.disk.set_full(false);
        it.run(it.checkpoint(true)).unwrap();
        (0..4).for_each(|_| assert_eq!(it.crashed().get([0]), [Some(1)]));
    }
}

#[test]
fn a_checkpoint_and_a_flush_do_without_the_refused_writes_before_them() {
    for seed in 0..20 {
        let mut it = Store::new(seed, Overwrites::Copied, one_shard());
        it.run(it.put(0, 1)).unwrap();
        it.disk.set_full(true);
        let calls = [it.machine.start(it.put(1, 1)), it.machine.start(it.checkpoint(false))];
        let flush = it.machine.start(it.flush());
        calls.iter().for_each(|call| assert_full(it.machine.finish(call)));
        it.machine.finish(&flush).unwrap();
        it.disk.set_full(false);
        it.run(it.put(2, 1)).unwrap();
        it.pause();
        assert_eq!(it.crashed().get(0..3), [Some(1), None, Some(1)]);
    }
}

#[test]
fn a_request_that_loses_its_first_writes_while_it_waits_for_a_page_is_refused() {
    let mut it = Store::new(0, Overwrites::Copied, one_shard().memory_budget(900_000));
    it.run(it.put_many(0..1000, 1)).unwrap();
    it.pause();
    it.disk.hold_reads(true);
    it.disk.set_full(true);
    let call = it.machine.start(it.put_many([999, 400], 2));
    it.pause();
    it.disk.set_full(false);
    it.disk.hold_reads(false);
    assert_full(it.machine.finish(&call));
    assert_eq!(it.get([999, 400]), [Some(1); 2]);
}

/// A store with an acknowledged write, to key 0, that the disk has refused.
fn with_a_batched_write_waiting(seed: u64) -> Store {
    let overwrites = [Overwrites::Copied, Overwrites::CopiedLate][seed as usize % 2];
    let mut it = Store::new(seed, overwrites, one_shard().durability(BATCHED));
    it.disk.set_full(true);
    it.run(it.put(0, 1)).unwrap();
    assert_full(it.run(it.flush()));
    it
}

#[test]
fn batched_writes_wait_in_memory_and_are_synced_unasked_when_there_is_space() {
    for seed in 0..8 {
        let mut it = with_a_batched_write_waiting(seed);
        for _ in 0..20 {
            assert_full(it.run(it.put(1, 1)));
            assert!(matches!(it.health(), Health::DiskFull));
        }
        assert_eq!(it.get(0..2), [Some(1), None]);
        it.disk.set_full(false);
        it.pause();
        assert!(matches!(it.health(), Health::Healthy));
        assert_eq!(it.crashed().get(0..2), [Some(1), None]);
    }
}

#[test]
fn closing_loses_waiting_writes_only_if_the_disk_is_still_full_and_says_so() {
    let mut it = with_a_batched_write_waiting(0);
    let error = it.machine.close(&it.engine).unwrap_err();
    assert!(matches!(&error, Error::ShardFailed { cause, .. } if cause.contains("no space")));

    for seed in 0..40 {
        // An attempt has just failed, and the shard may not have heard yet.
        let mut it = with_a_batched_write_waiting(seed);
        let refusals = it.disk.faults_injected();
        it.machine.run_until(|_| it.disk.faults_injected() > refusals);
        it.disk.set_full(false);
        it.machine.close(&it.engine).unwrap();
        assert_eq!(it.crashed().get([0]), [Some(1)]);
    }
}

#[test]
fn a_batch_that_one_shard_cannot_journal_waits_and_holds_up_no_later_call() {
    for mode in [Durability::Sync, BATCHED] {
        let mut halves = 0;
        for seed in 0..20 {
            let config = Config::default().shards(2).durability(mode);
            let mut it = Store::new(seed, Overwrites::Copied, config);
            let keys = [key_on(0), key_on(1)];
            let batch = it.machine.start(it.commit(&keys.map(|key| (key, [1; 1000]))));
            let syncs = |engine: &Engine| engine.stats().shards.iter().map(|it| it.syncs).sum();
            it.machine.run_until(|_| (1u64..).contains(&syncs(&it.engine)));
            it.disk.set_full(true);
            it.pause();
            if it.engine.core().dispatcher.coordinator.committed() > BatchId(0) {
                continue;
            }
            halves += 1;
            assert_eq!(batch.borrow().is_some(), mode.is_batched());
            keys.into_iter().for_each(|key| assert_full(it.run(it.put(key, 2))));
            assert_full(it.run(it.flush()));
            assert_full(it.run(it.checkpoint(false)));
            let engine = it.engine.clone();
            let snapshot = it.run(async move { engine.snapshot_async().await.map(drop) });
            if mode.is_batched() {
                snapshot.unwrap()
            } else {
                assert_full(snapshot)
            }

            it.disk.set_full(false);
            it.machine.finish(&batch).unwrap();
            it.pause();
            assert_eq!(it.crashed().get(keys), [Some(1); 2]);
        }
        assert!(halves > 0, "both parts were always durable together");
    }
}

#[test]
fn writes_that_a_vote_rests_on_are_not_withdrawn() {
    let mut waits = 0;
    for seed in 0..10 {
        let config = Config::default().shards(2).durability(Durability::SyncEach);
        let mut it = Store::new(seed, Overwrites::Copied, config);
        let keys = [key_on(0), key_on(1)];
        // The first shard stages two records and votes, and the disk fills behind the first.
        it.machine.stalled = Some(1);
        let calls = [
            it.machine.start(it.put(keys[0], 1)),
            it.machine.start(it.put(keys[0], 2)),
            it.machine.start(it.commit(&keys.map(|key| (key, [3; 1000])))),
        ];
        let operations = it.disk.operations();
        it.machine.run_until(|_| it.disk.operations() > operations);
        it.disk.set_full(true);
        it.pause();
        waits += u32::from(calls[1].borrow().is_none());
        it.disk.set_full(false);
        it.machine.stalled = None;
        calls.iter().for_each(|call| it.machine.finish(call).unwrap());
        assert_eq!(it.crashed().get(keys), [Some(3); 2]);
    }
    assert!(waits > 0, "both records were always written before the disk filled");
}

#[test]
fn large_values_that_a_refused_sync_may_have_dropped_are_refused() {
    for seed in 0..60 {
        let mut it = Store::new(seed, Overwrites::CopiedLate, one_shard());
        // The blob file gets free space that it has written before.
        (0..6).for_each(|key| it.run(it.put_large(key)).unwrap());
        let blobs = it.blobs.clone();
        it.run(async move { blobs.put_many_async((0..6).map(|key| ([key], [0]))).await }).unwrap();

        it.disk.set_full(true);
        let calls: Vec<_> = (6..12).map(|key| (key, it.machine.start(it.put_large(key)))).collect();
        let refusals = it.disk.faults_injected() + 1 + seed % 4;
        let all_returned = || calls.iter().all(|(_, call)| call.borrow().is_some());
        it.machine.run_until(|_| it.disk.faults_injected() >= refusals || all_returned());
        it.disk.set_full(false);
        let results: Vec<_> =
            calls.iter().map(|(key, call)| (*key, it.machine.finish(call))).collect();
        it.run(it.put_large(12)).unwrap();
        let mut crashed = it.crashed();
        for (key, result) in results {
            assert_eq!(crashed.holds_large(key), result.is_ok());
            result.err().into_iter().for_each(|error| assert_full(Err(error)));
        }
    }
}

#[test]
fn pages_that_a_refused_sync_may_have_dropped_are_written_again() {
    for seed in 0..20 {
        let mut it = Store::new(seed, Overwrites::CopiedLate, one_shard());
        it.run(it.put_many(0..8, 1)).unwrap();
        it.run(it.checkpoint(false)).unwrap();
        it.run(it.put_many(0..8, 2)).unwrap();
        it.disk.set_full(true);
        assert_full(it.run(it.checkpoint(false)));
        it.pause();
        it.disk.set_full(false);
        it.pause();
        it.run(it.checkpoint(false)).unwrap();
        assert_eq!(it.crashed().get(0..8), [Some(2); 8]);
    }
}

#[test]
fn a_collection_that_there_is_no_space_to_drop_stays_as_it_was() {
    let mut it = Store::new(0, Overwrites::Copied, one_shard());
    it.run(it.put(0, 1)).unwrap();
    it.disk.set_full(true);
    assert_full(it.engine.drop_collection("map"));
    assert_eq!(it.get([0]), [Some(1)]);
    it.disk.set_full(false);
    it.engine.drop_collection("map").unwrap();
    assert_eq!(it.crashed().get([0]), [None]);
}

#[test]
fn closing_ends_the_wait_of_a_stalled_write_though_there_is_a_hook() {
    let stall = |seed| {
        let mut store = Store::new(seed, Overwrites::CopiedLate, one_shard());
        let blobs = store.engine.core().collections().unwrap().remove(0);
        let (installing, runner) = blobs.new_hook(false).unwrap();
        store.machine.spawn(runner.run(async |_| Ok(())));
        store.machine.block_on(installing.finish()).unwrap();
        store.disk.set_full(true);
        let call = store.machine.start(store.put(1, 1));
        store.pause();
        let is_waiting = call.borrow().is_none();
        is_waiting.then_some((store, call))
    };
    let (mut store, call) = (0..100).find_map(stall).expect("only the sync fails in some");
    assert!(matches!(store.machine.shut_down(&store.engine), Err(Error::ShardFailed { .. })));
    assert!(matches!(store.machine.finish(&call), Err(Error::ShardFailed { .. })));
}
