//! A follower on the simulated disk, which loses power or fills while its leader takes writes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use pinslot_ring::simulation::{Overwrites, SimDisk};

use super::*;
use crate::client::open::{OpenMode, Surroundings, prepare};
use crate::client::running::Running;
use crate::host::AllowedMemory;
use crate::replication::Leader;
use crate::{Batch, BytesMap, Durability, FixedMap, Health, Pinning};

const ACCOUNTS: u64 = 64;
const CUTS: usize = 40;
const PATIENCE: Duration = Duration::from_secs(120);

fn open(disk: &SimDisk, durability: Durability) -> Engine {
    let config = Config::default().shards(2).durability(durability).journal_bytes(64 << 10);
    let directory = Arc::new(disk.clone());
    let around = Surroundings {
        directory,
        memory: AllowedMemory::exactly(64 << 20),
        pool: Arc::default(),
        random: &mut host::random,
    };
    let (core, setups) = prepare(around, config, OpenMode::Use).unwrap();
    let running = Running::new(core);
    running.recover(setups, Vec::new(), OpenMode::Use).unwrap();
    Engine { running: Arc::new(running) }
}

/// Transfer `n` moves one unit along a fixed path, and writes a receipt, which is at times a blob.
fn path(number: u64) -> [u64; 2] {
    let from = number * 7 % ACCOUNTS;
    [from, (from + 1 + number % 13) % ACCOUNTS]
}

fn receipt(number: u64) -> Vec<u8> {
    number.to_le_bytes().repeat(if number.is_multiple_of(16) { 5000 } else { 1 })
}

fn advance(balances: &mut [i64], number: u64) {
    let [from, to] = path(number);
    balances[from as usize] -= 1;
    balances[to as usize] += 1;
}

fn bank(engine: &Engine) -> Result<(FixedMap<u64, i64>, BytesMap)> {
    Ok((engine.fixed_map("accounts")?, engine.bytes_map("receipts")?))
}

/// Checks that the store is just as the leader was after some transfer, and says which.
fn audit(engine: &Engine) -> Result<u64> {
    let (accounts, receipts) = bank(engine)?;
    let last = receipts.get(b"last")?.expect("there was one before the follower");
    let number = u64::from_le_bytes(*last.first_chunk().unwrap());
    assert_eq!(last, receipt(number));
    let mut expected = [0; ACCOUNTS as usize];
    (1..=number).for_each(|number| advance(&mut expected, number));
    let found = accounts.get_many(0..ACCOUNTS)?.into_iter().map(Option::unwrap_or_default);
    assert_eq!(found.collect::<Vec<_>>(), expected, "after transfer {number}");
    Ok(number)
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn a_follower_survives_power_loss_at_any_point() {
    let directory = tempfile::tempdir().unwrap();
    let engine =
        Engine::open(&directory, Config::default().shards(3).pinning(Pinning::Off)).unwrap();
    let (accounts, receipts) = bank(&engine).unwrap();
    let (mut balances, mut transfers) = ([0; ACCOUNTS as usize], 0);
    let mut transfer = || {
        transfers += 1;
        advance(&mut balances, transfers);
        let mut batch = Batch::new();
        path(transfers).iter().for_each(|at| _ = batch.put(&accounts, at, &balances[*at as usize]));
        batch.put(&receipts, b"last", &receipt(transfers));
        engine.commit(batch).unwrap();
    };
    transfer();
    let start = || Leader::start(&engine, "127.0.0.1:0", Options::default()).unwrap();
    let follow = |engine, leader: &Leader| {
        Follower::start(engine, &leader.address().to_string(), Options::default()).unwrap()
    };
    let (disk, is_done, mut leader) = (SimDisk::new(1), AtomicBool::new(false), start());
    let (mut random, mut whole, mut incomplete) = (fastrand::Rng::with_seed(2), 0, 0);
    thread::scope(|scope| {
        let _done = SetOnDrop(&is_done);
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                transfer();
                thread::sleep(Duration::from_millis(1));
            }
        });
        for cut in 0..CUTS {
            if cut % 4 == 0 {
                // A new leader has no backlog, which makes for a copy.
                leader = start();
            }
            let durability = [Durability::Sync, Durability::batched()][random.usize(..2)];
            let (store, started) = (open(&disk, durability), Instant::now());
            let follower = follow(store, &leader);
            if cut % 4 == 2 {
                follower.wait_until_streaming(PATIENCE).unwrap();
            }
            disk.cut_power_after(random.u64(..if cut % 4 == 0 { 40 } else { 150 }));
            while !disk.is_dead() {
                assert!(started.elapsed() < PATIENCE, "stuck at {:?}", follower.status());
                thread::sleep(Duration::from_millis(1));
            }
            let reported = follower.status().position;
            drop(follower);
            disk.restore_power();

            let store = open(&disk, Durability::Sync);
            store.core().refuse_writes().unwrap();
            match (audit(&store), Replica(Arc::clone(store.core())).position().unwrap()) {
                (Ok(_), Some(position)) => {
                    assert!(crate::replication::history::total(&position.changes) >= reported);
                    whole += 1;
                }
                (Err(Error::CatchingUp | Error::NoSuchCollection(_)), None) => incomplete += 1,
                other => panic!("cut {cut}: {other:?}"),
            }
        }
    });
    assert!(whole >= CUTS / 4 && incomplete > 0, "{whole} whole, {incomplete} incomplete");
    let follower = follow(open(&disk, Durability::Sync), &leader);
    leader.wait_for_followers(1, PATIENCE).unwrap();
    assert_eq!(audit(follower.engine()).unwrap(), transfers);
}

#[test]
fn a_replace_and_a_clear_survive_power_loss_at_any_point() {
    const KEYS: u64 = 300;
    let engine = Engine::temporary(Config::default().shards(3).pinning(Pinning::Off)).unwrap();
    let map = |engine: &Engine, name| engine.fixed_map::<u64, u64>(name).unwrap();
    let migrate = |round| {
        let next = map(&engine, "v2");
        next.put(&KEYS, &0).unwrap();
        next.clear().unwrap();
        next.put_many((0..KEYS).map(|key| (key, round))).unwrap();
        engine.replace_collection("v2", "orders").unwrap();
    };
    let audit = |copy: &Engine| {
        let values: Vec<_> = map(copy, "orders").iter().map(|it| it.unwrap().1).collect();
        assert_eq!(values, [values[0]; KEYS as usize]);
        values[0]
    };
    let leader = Leader::start(&engine, "127.0.0.1:0", Options::default()).unwrap();
    let (disk, address) = (SimDisk::new(3), leader.address().to_string());
    let follow = |copy| Follower::start(copy, &address, Options::default()).unwrap();
    migrate(0);
    follow(open(&disk, Durability::Sync)).wait_until_streaming(PATIENCE).unwrap();

    // Each round loses power a little later, until one has got through.
    for round in 1.. {
        migrate(round);
        let copy = open(&disk, Durability::Sync);
        disk.cut_power_after(round);
        let (follower, started) =
            (Follower::start(copy, &address, Options::default()), Instant::now());
        let is_streaming = |it: &Follower| it.status().state == FollowerState::Streaming;
        while !disk.is_dead() && !follower.as_ref().is_ok_and(is_streaming) {
            assert!(started.elapsed() < PATIENCE, "stuck in round {round}");
            thread::sleep(Duration::from_millis(1));
        }
        let has_got_through = follower.is_ok_and(|it| is_streaming(&it));
        disk.cut_power();
        disk.restore_power();

        let copy = open(&disk, Durability::Sync);
        assert!((round - u64::from(!has_got_through)..=round).contains(&audit(&copy)));
        let follower = follow(copy);
        follower.wait_until_streaming(PATIENCE).unwrap();
        assert_eq!((audit(follower.engine()), follower.status().rescans), (round, 0));
        assert_eq!(follower.engine().core().collections().unwrap().len(), 2);
        if has_got_through {
            return assert!(round > 10, "so few steps were tried");
        }
    }
}

/// Some of these disks fail only the sync of a commit, which then waits for space.
#[test]
fn a_follower_can_be_dropped_while_its_disk_is_full() {
    let directory = tempfile::tempdir().unwrap();
    let engine = Engine::open(&directory, Config::default().shards(2)).unwrap();
    let map: FixedMap<u64, u64> = engine.fixed_map("map").unwrap();
    let leader = Leader::start(&engine, "127.0.0.1:0", Options::default()).unwrap();
    for seed in 0..200 {
        let (disk, address) = (SimDisk::new(seed), leader.address().to_string());
        disk.set_overwrites(Overwrites::CopiedLate);
        let copy = open(&disk, Durability::Sync);
        let follower = Follower::start(copy.clone(), &address, Options::default()).unwrap();
        follower.wait_until_streaming(PATIENCE).unwrap();
        disk.set_full(true);
        map.put(&seed, &0).unwrap();
        thread::sleep(Duration::from_millis(50));

        let (dropped, is_dropped) = std::sync::mpsc::channel();
        thread::spawn(move || (drop(follower), dropped.send(())));
        is_dropped.recv_timeout(PATIENCE).expect("it is waiting for space");
        let mut shards = copy.stats().shards.into_iter();
        if shards.any(|shard| matches!(shard.health, Health::Failed(_))) {
            return;
        }
    }
    panic!("no commit ever waited for space");
}
