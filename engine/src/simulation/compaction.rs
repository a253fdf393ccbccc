//! Compaction that starts by itself: what it gives back, what a crash can do to it, and when it
//! keeps out of the way.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use fastrand::Rng;
use pinslot_ring::simulation::SimDisk;

use super::machine::Machine;
use crate::client::open::OpenMode;
use crate::link::backlog::Backlog;
use crate::link::request::Request;
use crate::sync::lock;
use crate::{Batch, BytesTree, Config, Durability, Engine, FixedMap, FixedTree, Result, Snapshot};

const KEYS: u32 = 240;

/// Slots of many sizes, some over several pages, and now and then a blob.
fn value(key: u32, version: u8) -> Vec<u8> {
    vec![version; [40, 700, 5000, 9000, 9000, 32_000][(key / 7 + u32::from(version)) as usize % 6]]
}

struct Store {
    disk: SimDisk,
    machine: Machine,
    engine: Engine,
    variable: BytesTree,
    fixed: FixedMap<u32, [u8; 1000]>,
}

impl Store {
    fn open(disk: SimDisk, seed: u64, config: Config) -> Self {
        let mut machine = Machine::new(Rng::with_seed(seed));
        let engine = machine.open(&disk, config.shards(1), OpenMode::Use).unwrap();
        let variable = engine.bytes_tree("variable").unwrap();
        Self { fixed: engine.fixed_map("fixed").unwrap(), variable, disk, machine, engine }
    }

    fn full(seed: u64, config: Config) -> Self {
        let mut store = Self::open(SimDisk::new(seed), seed, config);
        (0..KEYS).for_each(|key| store.write([key], Some(0)).unwrap());
        store
    }

    /// Durably puts or deletes `keys` in both collections.
    fn write(&mut self, keys: impl IntoIterator<Item = u32>, version: Option<u8>) -> Result<()> {
        let (engine, mut batch) = (self.engine.clone(), Batch::new());
        for (key, bytes) in keys.into_iter().map(|key| (key, key.to_be_bytes())) {
            match version {
                Some(version) => batch.put(&self.variable, &bytes, &value(key, version)).put(
                    &self.fixed,
                    &key,
                    &[version; 1000],
                ),
                None => batch.delete(&self.variable, &bytes).delete(&self.fixed, &key),
            };
        }
        self.machine.block_on(async move {
            engine.commit_async(batch).await.and(engine.flush_async().await)
        })
    }

    /// Has the shard feed a backlog, as a leader's does, for as long as that is kept.
    fn lead(&self, backlog_bytes: usize) -> Arc<Backlog> {
        let backlog = Arc::new(Backlog::new(backlog_bytes, Arc::default()));
        self.engine.core().ports()[0].send(Request::Subscribe(Arc::downgrade(&backlog))).unwrap();
        backlog
    }

    fn snapshot(&mut self) -> Snapshot {
        let engine = self.engine.clone();
        self.machine.block_on(async move { engine.snapshot_async().await }).unwrap()
    }

    fn thin(&mut self) {
        self.write((0..KEYS).filter(|key| key % 10 != 9), None).unwrap();
    }

    /// The version of each key, which both collections have to agree on.
    fn contents(&mut self) -> BTreeMap<u32, u8> {
        let (variable, fixed) = (self.variable.clone(), self.fixed.clone());
        self.machine.block_on(async move {
            let mut versions = BTreeMap::new();
            for key in 0..KEYS {
                let version = fixed.get_async(&key).await.unwrap().map(|value| value[999]);
                let found = variable.get_async(&key.to_be_bytes()).await.unwrap();
                assert_eq!(found.as_deref(), version.map(|it| value(key, it)).as_deref());
                versions.extend(version.map(|version| (key, version)));
            }
            versions
        })
    }

    fn rest(&mut self) {
        let ticks = (0..1_000_000).take_while(|_| self.machine.tick()).count();
        assert!(ticks < 1_000_000, "the engine never comes to rest");
    }

    fn relocations(&self) -> u64 {
        self.engine.core().ports()[0].counters.relocations.get()
    }

    /// Slot writes and checkpoints so far.
    fn work(&self) -> (u64, u64) {
        let stats = &self.engine.stats().shards[0];
        (stats.writes, stats.checkpoints)
    }
}

#[test]
fn a_crash_at_any_point_of_a_pass_loses_nothing() {
    for seed in 0..120 {
        let mut rng = Rng::with_seed(seed);
        let config = Config::default()
            .memory_budget([1, 8 << 20][seed as usize % 2])
            .durability([Durability::Sync, Durability::batched()][seed as usize / 2 % 2]);
        let mut store = Store::full(seed, config.clone());
        store.thin();
        let (mut expected, full_bytes) = (store.contents(), store.disk.allocated_bytes());

        // Once the pass has begun, writes take the space that it is giving back.
        let before = store.work();
        let engine = store.engine.clone();
        store.machine.run_until(|_| engine.stats().shards[0].writes > before.0);
        store.disk.cut_power_after(rng.u64(..400));
        let mut in_doubt = None;
        while store.machine.tick() && !store.disk.is_dead() {
            if rng.u8(..100) == 0 && expected.len() < 40 {
                let (key, version) = (rng.u32(..KEYS), rng.u8(1..));
                match store.write([key], Some(version)) {
                    Ok(()) => drop(expected.insert(key, version)),
                    Err(_) => in_doubt = Some((key, version)),
                }
            }
        }
        assert!(
            store.disk.is_dead() || store.disk.allocated_bytes() < full_bytes / 2,
            "seed {seed}"
        );

        store.disk.restore_power();
        let found = Store::open(store.disk.clone(), seed, config).contents();
        expected.extend(in_doubt.filter(|(key, version)| found.get(key) == Some(version)));
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[test]
fn a_store_that_is_only_read_is_left_as_it_is() {
    let mut store = Store::full(0, Config::default());
    store.thin();
    store.disk.restore_power();
    let mut store = Store::open(store.disk.clone(), 0, Config::default());
    let before = (store.contents(), store.work());
    store.rest();
    assert_eq!((store.contents(), store.work()), before);

    let full_bytes = store.disk.allocated_bytes();
    store.write([9], Some(0)).unwrap();
    store.rest();
    assert!(store.disk.allocated_bytes() < full_bytes / 4);
}

#[test]
fn a_leader_changes_nothing_after_its_callers_last_write() {
    let mut store = Store::full(0, Config::default());
    let _backlog = store.lead(1 << 20);
    store.thin();
    let ((writes, _), full_bytes) = (store.work(), store.disk.allocated_bytes());
    store.rest();
    assert_eq!(store.work().0, writes);
    assert!(store.disk.allocated_bytes() < full_bytes / 2, "vacant pages still go");

    // However seldom writes come, the moves go with them, and there is one more trim in all.
    let (checkpoints, trimmed_bytes) = (store.work().1, store.disk.allocated_bytes());
    for _ in 0..20 {
        store.write([9], Some(0)).unwrap();
        store.rest();
    }
    assert!(store.relocations() > 0 && store.disk.allocated_bytes() < trimmed_bytes);
    assert_eq!(store.work().1, checkpoints + 2);
}

#[test]
fn a_pass_waits_for_a_snapshot_that_its_moves_would_expire() {
    let mut store = Store::full(0, Config::default().snapshot_bytes_max(32 << 10));
    store.thin();
    let (full_bytes, snapshot) = (store.disk.allocated_bytes(), store.snapshot());
    store.rest();
    let fixed = store.fixed.clone();
    let read = async move { snapshot.get_async(&fixed, &(KEYS - 1)).await };
    assert_eq!(store.machine.block_on(read).unwrap(), Some([0; 1000]));
    store.rest();
    assert!(store.disk.allocated_bytes() < full_bytes / 4);
    assert!(store.engine.stats().shards[0].cache_bytes < 200 << 10);
}

#[test]
fn a_pass_does_not_expire_a_snapshot_by_the_tree_nodes_that_it_copies() {
    let mut store =
        Store::open(SimDisk::new(0), 0, Config::default().snapshot_bytes_max(256 << 10));
    let tree: FixedTree<[u8; 128], u64> = store.engine.fixed_tree("tree").unwrap();
    // Neighbouring slots have their keys in different leaves.
    let key = |number| {
        let mut rng = Rng::with_seed(number);
        [(); 128].map(|()| rng.u8(..))
    };
    let mut batches = [Batch::new(), Batch::new()];
    for number in 0..20_000 {
        batches[0].put(&tree, &key(number), &number);
        if number < 15_000 {
            batches[1].delete(&tree, &key(number));
        }
    }
    let engine = store.engine.clone();
    let snapshot = store.machine.block_on(async move {
        for batch in batches {
            engine.commit_async(batch).await.unwrap();
        }
        engine.snapshot_async().await.unwrap()
    });
    let relocations = store.relocations();
    store.rest();
    assert!(store.relocations() > relocations);
    let read = async move { snapshot.get_async(&tree, &key(19_999)).await };
    assert_eq!(store.machine.block_on(read).unwrap(), Some(19_999));
}

#[test]
fn an_engine_with_the_smallest_journal_comes_to_rest() {
    let mut store = Store::full(0, Config::default().journal_bytes(16 << 10));
    let checkpoints = store.work().1;
    store.rest();
    assert!(store.work().1 <= checkpoints + 3);
}

#[test]
fn moves_leave_an_absent_follower_in_the_backlog() {
    let mut store = Store::full(0, Config::default());
    let backlog = store.lead(64 << 10);
    store.thin();
    let position = backlog.end();
    for _ in 0..10 {
        store.rest();
        store.write([49], Some(5)).unwrap();
    }
    assert!(store.relocations() > 0 && backlog.find(position).is_some());
}

#[test]
fn a_round_that_has_waited_on_a_leader_spares_a_snapshot_that_is_taken_meanwhile() {
    let mut store = Store::full(0, Config::default().snapshot_bytes_max(256 << 10));
    let _backlog = store.lead(16 << 20);
    store.thin();
    store.rest();
    let snapshots = Vec::from_iter((0..12).map(|_| store.snapshot()));
    store.write([49], Some(5)).unwrap();
    let fixed = store.fixed.clone();
    let read = async move { snapshots[0].get_async(&fixed, &49).await };
    assert_eq!(store.machine.block_on(read).unwrap(), Some([0; 1000]));
}

#[test]
fn verify_reads_a_blob_whose_key_moves_behind_it() {
    const BLOB_BYTES: [usize; 2] = [40_001, 40_002];
    let mut store = Store::open(SimDisk::new(0), 0, Config::default());
    let (engine, tree) = (store.engine.clone(), store.variable.clone());
    let steps = store.machine.block_on(async move {
        // These all have slots of one size, so the last can move into the gap after the first.
        let small = (1..30_000_u32).map(|key| (key.to_be_bytes(), [0; 16]));
        tree.put_async(b"head", &vec![0; BLOB_BYTES[0]]).await.unwrap();
        tree.put_many_async(small).await.unwrap();
        tree.put_async(b"tail", &vec![0; BLOB_BYTES[1]]).await.unwrap();
        tree.delete_async(&1_u32.to_be_bytes()).await.unwrap();

        let totals = Mutex::new(vec![0]);
        let steps = || Vec::from_iter(lock(&totals).windows(2).map(|it| (it[1] - it[0]) as usize));
        let mut verify = pin!(engine.core().verify(|total| lock(&totals).push(total)));
        poll_fn(|cx| {
            assert!(verify.as_mut().poll(cx).is_pending());
            if steps().contains(&BLOB_BYTES[0]) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        engine.shrink_async().await.unwrap();
        assert!(verify.await.unwrap().is_intact());
        steps()
    });
    assert_eq!(store.relocations(), 1);
    assert!(steps.contains(&BLOB_BYTES[1]));
}
