//! A disk that stays full, or a shard that has failed, while entries are due, snapshots are being
//! taken or a clear is under way. Nothing ends the outage until the reads are done, so a read that
//! waits for it to end is a hang.

use std::time::{Duration, SystemTime};

use fastrand::Rng;
use pinslot_ring::simulation::{Faults, Overwrites, SimDisk};

use super::machine::{Call, Machine};
use super::tally::Tally;
use super::{campaign, has_usual_seeds, variable};
use crate::client::open::OpenMode;
use crate::{
    Batch, CollectionOptions, Config, Durability, Engine, Error, FixedTree, ManualClock, Result,
    Snapshot,
};

type Tree = FixedTree<u32, [u8; 500]>;

const SECOND: Duration = Duration::from_secs(1);
/// The even ones of `codes` expire after a second, and the odd ones never.
const KEYS: u32 = 24;
/// Enough for hundreds of retries.
const TURNS_MAX: usize = 50_000;

#[derive(Clone, Copy, Debug)]
enum Outage {
    Full(Overwrites),
    SyncsFail,
    ShardFails,
}

#[derive(Clone)]
struct Handles {
    engine: Engine,
    codes: Tree,
    /// The one that is cleared.
    cache: Tree,
}

fn open(machine: &mut Machine, disk: &SimDisk, config: &Config) -> Handles {
    let engine = machine.open(disk, config.clone(), OpenMode::Use).unwrap();
    let tree = |name| engine.collection(name, CollectionOptions::default().expiring()).unwrap();
    Handles { codes: tree("codes"), cache: tree("cache"), engine }
}

async fn keys(tree: &Tree, snapshot: Option<&Snapshot>) -> Result<Vec<u32>> {
    let (mut entries, mut keys) =
        (snapshot.map_or_else(|| tree.iter(), |it| it.iter(tree)), vec![]);
    while let Some((key, _)) = entries.next_async().await.transpose()? {
        keys.push(key);
    }
    Ok(keys)
}

fn lasting_keys() -> Vec<u32> {
    (1..KEYS).step_by(2).collect()
}

impl Handles {
    /// Returns a snapshot of it all.
    async fn fill(self) -> Result<Snapshot> {
        let mut batch = Batch::new();
        for key in 0..KEYS {
            let left = if key % 2 == 0 { SECOND } else { Duration::MAX };
            batch.put_for(&self.codes, &key, &[1; 500], left).put(&self.cache, &key, &[1; 500]);
        }
        self.engine.commit_async(batch).await?;
        self.engine.flush_async().await?;
        self.engine.core().upgrade()?;
        self.engine.snapshot_async().await
    }

    async fn get(self) -> Result<()> {
        for key in 0..KEYS {
            assert_eq!(self.codes.get_async(&key).await?.is_some(), key % 2 == 1, "key {key}");
        }
        let cached = self.cache.get_many_async(0..KEYS).await?;
        assert!(cached.iter().flatten().all(|value| *value == [1; 500]));
        Ok(())
    }

    async fn scan(self) -> Result<()> {
        assert!(self.codes.len_async().await >= lasting_keys().len());
        assert_eq!(keys(&self.codes, None).await?, lasting_keys());
        Ok(())
    }

    async fn snapshot(self) -> Result<()> {
        let snapshot = self.engine.snapshot_async().await?;
        assert_eq!(keys(&self.codes, Some(&snapshot)).await?, lasting_keys());
        assert_eq!(snapshot.len(&self.codes)?, lasting_keys().len());
        let cached =
            keys(&self.cache, Some(&snapshot)).await?.into_iter().filter(|&key| key < KEYS);
        assert!([0, KEYS as usize].contains(&cached.count()), "a clear was seen in part");
        Ok(())
    }
}

fn await_call<T>(machine: &mut Machine, call: &Call<T>, what: &str) -> T {
    (0..TURNS_MAX).take_while(|_| call.borrow().is_none() && machine.tick()).for_each(drop);
    call.take().unwrap_or_else(|| panic!("{what} hangs"))
}

#[track_caller]
fn assert_explained(outcome: &Result<()>) {
    let is_explained =
        matches!(outcome, Ok(()) | Err(Error::DiskFull { .. } | Error::ShardFailed { .. }));
    assert!(is_explained, "{outcome:?}");
}

fn run(seed: u64, tally: &Tally) -> u64 {
    use Overwrites::{Copied, CopiedLate, InPlace};
    let (disk, mut random, clock) = (SimDisk::new(seed), Rng::with_seed(seed), ManualClock::new());
    let outages = [InPlace, Copied, Copied, CopiedLate, CopiedLate].map(Outage::Full).into_iter();
    let outage = random
        .choice(Vec::from_iter(outages.chain([Outage::SyncsFail, Outage::ShardFails])))
        .unwrap();
    let durability =
        [Durability::Sync, Durability::SyncEach, Durability::batched()][random.usize(..3)];
    let shard_count = random.usize(1..=3);
    let situation = format!("{outage:?} on {shard_count} shards under {durability:?}");
    clock.set(SystemTime::UNIX_EPOCH + 1_000_000_000 * SECOND);
    let config = Config::default().shards(shard_count).durability(durability).clock(&clock);
    if let Outage::Full(overwrites) = outage {
        disk.set_overwrites(overwrites);
    }
    let mut machine = Machine::new(random.fork());
    let it = open(&mut machine, &disk, &config);
    let before = machine.block_on(it.clone().fill()).unwrap();

    // The outage begins at any point among these, which start a few turns apart.
    clock.advance(SECOND);
    let (mut reads, mut writes, mut clears) = (Vec::new(), Vec::new(), Vec::new());
    let onset = random.usize(..5);
    for step in 0..8 {
        if step == onset {
            match outage {
                Outage::Full(_) => disk.set_full(true),
                Outage::SyncsFail => {
                    disk.set_faults(Faults { sync_error: 1.0, ..Faults::default() })
                }
                Outage::ShardFails => {
                    let core = it.engine.core();
                    let port = &core.ports()[random.usize(..shard_count)];
                    core.dispatcher.coordinator.report_failed(port.id, port.fail("provoked"));
                }
            }
        }
        let (cache, key) = (it.cache.clone(), KEYS + random.u32(..8));
        match random.u8(..6) {
            0 => reads.push(("a get", machine.start(it.clone().get()))),
            1 => reads.push(("a scan", machine.start(it.clone().scan()))),
            2 | 3 => reads.push(("a snapshot", machine.start(it.clone().snapshot()))),
            4 => writes.push(machine.start(async move { cache.put_async(&key, &[2; 500]).await })),
            _ => clears.push(machine.start(async move { cache.clear_async().await })),
        }
        (0..[0, 3, 20][random.usize(..3)]).for_each(|_| _ = machine.tick());
    }
    reads.push(("a get", machine.start(it.clone().get())));
    for (what, call) in reads {
        let outcome = await_call(&mut machine, &call, &format!("with {situation}, {what}"));
        assert!(outcome.is_ok() || what != "a get", "with {situation}: {outcome:?}");
        assert_explained(&outcome);
        tally.note("snapshots taken", what == "a snapshot" && outcome.is_ok());
        tally.note("snapshots refused", what == "a snapshot" && outcome.is_err());
    }
    let old = it.clone();
    let call = machine.start(async move {
        [keys(&old.codes, Some(&before)).await, keys(&old.cache, Some(&before)).await]
    });
    for found in await_call(&mut machine, &call, "an older snapshot") {
        assert_eq!(found.unwrap(), Vec::from_iter(0..KEYS));
    }
    tally.note("clears that waited for space", clears.iter().any(|call| call.borrow().is_none()));

    disk.set_full(false);
    writes.iter().for_each(|call| assert_explained(&await_call(&mut machine, call, "a put")));
    let cleared: Vec<_> =
        clears.iter().map(|call| await_call(&mut machine, call, "a clear")).collect();
    cleared.iter().for_each(assert_explained);
    tally.note("clears refused", cleared.iter().any(Result::is_err));
    let is_durable = machine.close(&it.engine).is_ok() || !durability.is_batched();

    disk.set_faults(Faults::default());
    disk.restore_power();
    let mut machine = Machine::new(random.fork());
    let it = open(&mut machine, &disk, &config);
    machine.block_on(it.clone().snapshot()).unwrap();
    let is_cleared =
        machine.block_on(async move { it.cache.get_async(&0).await }).unwrap().is_none();
    let is_refused = |it: &Result<()>| matches!(it, Err(Error::DiskFull { .. }));
    assert!(is_cleared || !is_durable || cleared.iter().all(Result::is_err), "a clear is lost");
    assert!(!is_cleared || !cleared.iter().all(is_refused), "a refused clear took effect");
    1
}

#[test]
fn reads_go_on_through_an_outage() {
    const RUNS: u64 = 600;
    let (runs, tally) = (variable("PINSLOT_RUNS").unwrap_or(RUNS), Tally::default());
    campaign("reads_go_on_through_an_outage", runs, |seed| run(seed, &tally));
    if runs >= RUNS && has_usual_seeds() {
        tally.assert_met(&[
            "snapshots taken",
            "snapshots refused",
            "clears refused",
            "clears that waited for space",
        ]);
    }
}
