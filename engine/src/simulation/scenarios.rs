//! Situations that need the disk to behave in one particular way.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use pinslot_ring::Access;
use pinslot_ring::simulation::{Faults, SimDisk};

use super::life::{Life, Plan};
use super::machine::Machine;
use super::world::World;
use crate::client::open::OpenMode;
use crate::format::checkpoint::Checkpoint;
use crate::format::name::FileName;
use crate::ids::{BatchId, ShardId};
use crate::link::request::Task;
use crate::store::TwoCopies;
use crate::{Batch, Config, DamageKind, Durability, Engine, Error, FixedMap, Health};

type Map = FixedMap<u32, [u8; 1000]>;

fn start(config: Config) -> (SimDisk, Machine, Engine, Map) {
    let (disk, mut machine) = (SimDisk::new(1), Machine::new(Rng::with_seed(1)));
    let engine = machine.open(&disk, config.shards(1), OpenMode::Use).unwrap();
    let map = engine.fixed_map("map").unwrap();
    (disk, machine, engine, map)
}

fn put(machine: &mut Machine, map: &Map, key: u32) -> crate::Result<()> {
    let map = map.clone();
    machine.block_on(async move { map.put_async(&key, &[key as u8; 1000]).await })
}

fn get(machine: &mut Machine, map: &Map, key: u32) -> Option<u8> {
    let map = map.clone();
    machine.block_on(async move { map.get_async(&key).await }).unwrap().map(|value| value[0])
}

fn run_until_idle(machine: &mut Machine) {
    let ticks = (0..1_000_000).take_while(|_| machine.tick()).count();
    assert!(ticks < 1_000_000, "the engine never comes to rest");
}

#[test]
fn after_one_failed_sync_nothing_is_acknowledged_and_reads_go_on() {
    let (disk, mut machine, engine, map) = start(Config::default());
    put(&mut machine, &map, 1).unwrap();
    disk.set_faults(Faults { sync_error: 1.0, ..Faults::default() });
    assert!(matches!(put(&mut machine, &map, 2), Err(Error::ShardFailed { .. })));
    disk.set_faults(Faults::default());
    assert!(matches!(put(&mut machine, &map, 3), Err(Error::ShardFailed { .. })));
    assert!(matches!(engine.stats().shards[0].health, Health::Failed(_)));
    assert_eq!([1, 2, 3].map(|key| get(&mut machine, &map, key)), [Some(1), None, None]);
}

#[test]
fn a_write_that_a_failed_shard_has_acknowledged_is_read_or_else_reported() {
    let (_disk, mut machine, engine, map) =
        start(Config::default().durability(Durability::batched()));
    put(&mut machine, &map, 1).unwrap();
    run_until_idle(&mut machine);
    machine.stalled = Some(0);
    put(&mut machine, &map, 2).unwrap();
    engine.core().ports()[0].fail("provoked");
    machine.stalled = None;
    assert_eq!([1, 2].map(|key| get(&mut machine, &map, key)), [Some(1), Some(2)]);
    let snapshot = machine.block_on(async move { engine.snapshot_async().await });
    assert!(matches!(snapshot, Err(Error::ShardFailed { .. })));
    let first = machine.block_on(async move { map.iter().next_async().await });
    assert!(matches!(first, Some(Err(Error::ShardFailed { .. }))));
}

#[test]
fn a_miss_holds_up_no_other_request() {
    let (disk, mut machine, _engine, map) = start(Config::default().memory_budget(900_000));
    (0..1000).for_each(|key| put(&mut machine, &map, key).unwrap());
    run_until_idle(&mut machine);

    disk.hold_reads(true);
    let finished = Rc::new(Cell::new(0));
    for key in [200, 400] {
        let (map, finished) = (map.clone(), Rc::clone(&finished));
        machine.spawn(async move {
            match key {
                200 => assert_eq!(map.get_async(&key).await.unwrap(), Some([200; 1000])),
                _ => map.put_async(&key, &[7; 1000]).await.unwrap(),
            }
            finished.set(finished.get() + 1);
        });
    }
    machine.run_until(|_| disk.pending() == 2);
    put(&mut machine, &map, 999).unwrap();
    assert_eq!((get(&mut machine, &map, 999), finished.get()), (Some(999u32 as u8), 0));
    disk.hold_reads(false);
    machine.run_until(|_| finished.get() == 2);
}

#[test]
fn closing_waits_for_a_queued_write_that_waits_for_its_page() {
    let config = Config::default().memory_budget(900_000).durability(Durability::batched());
    let (disk, mut machine, engine, map) = start(config);
    (0..1000).for_each(|key| put(&mut machine, &map, key).unwrap());
    run_until_idle(&mut machine);

    disk.hold_reads(true);
    machine.block_on(async move { map.put_async(&400, &[7; 1000]).await }).unwrap();
    engine.core().begin_close();
    (0..10_000).for_each(|_| _ = machine.tick());
    assert_eq!(disk.pending(), 1, "it is waiting for the page");
    disk.hold_reads(false);
    machine.close(&engine).unwrap();

    let mut machine = Machine::new(Rng::with_seed(2));
    let engine = machine.open(&disk, Config::default(), OpenMode::Use).unwrap();
    assert_eq!(get(&mut machine, &engine.fixed_map("map").unwrap(), 400), Some(7));
}

#[test]
fn a_batched_write_is_synced_by_the_timer_alone_and_then_all_is_quiet() {
    let durability = Durability::Batched { interval: Duration::from_secs(60), writes: 1000 };
    let (disk, mut machine, engine, map) = start(Config::default().durability(durability));
    put(&mut machine, &map, 1).unwrap();
    assert_eq!(engine.stats().shards[0].syncs, 0);
    run_until_idle(&mut machine);
    disk.restore_power();
    let mut machine = Machine::new(Rng::with_seed(2));
    let map =
        machine.open(&disk, Config::default(), OpenMode::Use).unwrap().fixed_map("map").unwrap();
    assert_eq!(get(&mut machine, &map, 1), Some(1));
}

/// If the other shard lost its part, recovery would cut this one's journal at the marker. So
/// neither a flush nor a checkpoint may vouch for anything from there on.
#[test]
fn nothing_behind_a_batch_counts_as_durable_until_every_part_is() {
    let mut tried = 0;
    for seed in 0..40 {
        let (disk, mut machine) = (SimDisk::new(seed), Machine::new(Rng::with_seed(seed)));
        let config = Config::default().shards(2).durability(Durability::batched());
        let engine = machine.open(&disk, config, OpenMode::Use).unwrap();
        let (map, core): (Map, _) = (engine.fixed_map("map").unwrap(), Arc::clone(engine.core()));
        let router = core.collections().unwrap()[0].entry.router;
        let key_on =
            |shard| (0u32..).find(|key| router.shard_of(&key.to_be_bytes()).0 == shard).unwrap();
        let mut batch = Batch::new();
        batch.require(&map, &key_on(0), None).put(&map, &key_on(1), &[1; 1000]);
        let committer = engine.clone();
        machine.block_on(async move { committer.commit_async(batch).await }).unwrap();

        machine.stalled = Some(1);
        let finished = Rc::new(Cell::new(0));
        for make in [Task::Flush, Task::Checkpoint] {
            let (port, finished) = (Arc::clone(&core.ports()[0]), Rc::clone(&finished));
            machine.spawn(async move {
                port.ask(make).await.unwrap();
                finished.set(finished.get() + 1);
            });
        }
        run_until_idle(&mut machine);
        if core.dispatcher.coordinator.committed() == BatchId(0) {
            assert_eq!(finished.get(), 0);
            tried += 1;
        }
        machine.stalled = None;
        machine.run_until(|_| finished.get() == 2);
    }
    assert!(tried > 0, "shard 1 was always too quick");
}

#[test]
fn closing_in_the_middle_of_a_long_replay_loses_nothing() {
    let (disk, mut machine, _engine, map) = start(Config::default().journal_bytes(64 << 20));
    (0..600).for_each(|key| put(&mut machine, &map, key).unwrap());
    disk.restore_power();
    let mut machine = Machine::new(Rng::with_seed(2));
    machine.abandons_opening = true;
    machine.open(&disk, Config::default().memory_budget(1), OpenMode::Use).unwrap();
    disk.restore_power();
    let mut machine = Machine::new(Rng::with_seed(3));
    let map =
        machine.open(&disk, Config::default(), OpenMode::Use).unwrap().fixed_map("map").unwrap();
    (0..600).for_each(|key| assert_eq!(get(&mut machine, &map, key), Some(key as u8)));
}

/// Runs `life` on copies of `disk`, cut at each of its operations in turn, and shows `check` what
/// each cut leaves, before the power is back.
fn cut_everywhere(
    disk: &SimDisk,
    life: impl Fn(&SimDisk, &mut Machine),
    mut check: impl FnMut(&SimDisk),
) {
    for cut in 0.. {
        let disk = disk.fork();
        disk.cut_power_after(cut);
        life(&disk, &mut Machine::new(Rng::with_seed(cut)));
        let was_cut = disk.is_dead();
        check(&disk);
        if !was_cut {
            break;
        }
    }
}

#[test]
fn two_crashes_in_a_row_never_tear_both_copies_of_a_checkpoint() {
    let (disk, mut machine, engine, map) = start(Config::default());
    // Enough pages that a checkpoint takes several sectors, and so can be torn.
    (0..1200).for_each(|key| put(&mut machine, &map, key).unwrap());
    machine.close(&engine).unwrap();
    // Each open writes a checkpoint, and this makes the next differ in every sector.
    let rewrite = |disk: &SimDisk, machine: &mut Machine| {
        let Ok(engine) = machine.open(disk, Config::default(), OpenMode::Use) else { return };
        let Ok(map): crate::Result<Map> = engine.fixed_map("map") else { return };
        let pairs = (1..1200).step_by(200).map(|key| (key, [key as u8; 1000]));
        let _ = machine.block_on(async move { map.put_many_async(pairs).await });
        let _ = machine.close(&engine);
    };
    let open = |disk: &SimDisk, machine: &mut Machine| {
        drop(machine.open(disk, Config::default(), OpenMode::Use))
    };
    cut_everywhere(&disk, rewrite, |crashed| {
        let [a, b] =
            ["a", "b"].map(|copy| crashed.contents(&format!("shard-000.checkpoint.{copy}")));
        if a[512..] == b[512..] {
            return;
        }
        // A copy that is torn, and one that is whole but could still be.
        let copies = |comeback: fn(&SimDisk)| (0..200).map(|_| crashed.fork()).inspect(comeback);
        let is_torn = |disk: &SimDisk| {
            let name = |side| FileName::Checkpoint(ShardId(0), side);
            let flaw =
                TwoCopies::load(disk, Access::Read, None, name, Checkpoint::decode).unwrap().flaw;
            flaw.is_some_and(|flaw| flaw.kind == DamageKind::Checksum)
        };
        let torn = copies(SimDisk::restore_power).filter(is_torn).take(20);
        for disk in torn.chain(copies(SimDisk::restart).take(12)) {
            cut_everywhere(&disk, open, |disk| {
                disk.restore_power();
                Machine::new(Rng::with_seed(0))
                    .open(disk, Config::default(), OpenMode::Use)
                    .unwrap();
            });
        }
    });
}

#[test]
fn a_large_values_space_is_not_reused_until_its_replacement_is_durable() {
    let durability = Durability::Batched { interval: Duration::from_secs(60), writes: 1000 };
    let (disk, mut machine, engine, _map) = start(Config::default().durability(durability));
    let blobs = engine.bytes_map("blobs").unwrap();
    machine.block_on(async move {
        blobs.put_async(b"key", &[1; 40_000]).await.unwrap();
        engine.flush_async().await.unwrap();
        blobs.put_async(b"key", &[2; 40_000]).await.unwrap();
        blobs.put_async(b"other", &[3; 40_000]).await.unwrap();
    });
    disk.restore_power();
    let mut machine = Machine::new(Rng::with_seed(2));
    let blobs =
        machine.open(&disk, Config::default(), OpenMode::Use).unwrap().bytes_map("blobs").unwrap();
    let value = machine.block_on(async move { blobs.get_async(b"key").await });
    assert_eq!(value.unwrap().unwrap(), [1; 40_000]);
}

#[test]
fn a_backup_cut_at_any_point_is_whole_or_does_not_open() {
    let (disk, mut random) = (SimDisk::new(3), Rng::with_seed(3));
    let world = Rc::new(RefCell::new(World::new(&mut random, false)));
    Life { disk: &disk, world: &world, plan: &Plan::new(&mut random, 40), random: random.fork() }
        .live();
    let contents = |machine: &mut Machine, engine| {
        let handles = world.borrow().open(engine).unwrap();
        machine.block_on(async move { handles.contents(None).await }).unwrap()
    };
    let mut refusals = 0;
    for cut in 0.. {
        let (target, mut machine) = (SimDisk::new(cut), Machine::new(random.fork()));
        let source = machine.open(&disk.fork(), Config::default(), OpenMode::Use).unwrap();
        let expected = contents(&mut machine, source.clone());
        assert!(!expected.is_empty());
        target.cut_power_after(cut);
        let core = Arc::clone(&source.running.core);
        let outcome =
            machine.open(&target, core.copy_config(Some(2)), OpenMode::Fill).and_then(|copy| {
                let (from, to) = (Arc::clone(&core), Arc::clone(&copy.running.core));
                let store = to.with_catalog(|catalog| Ok(catalog.store.clone()))?;
                machine.block_on(async move { from.copy_into(&to, None).await })?;
                core.begin_close();
                machine.close(&copy).and_then(|()| store.unmark())
            });
        let survivors: Vec<_> =
            (0..if outcome.is_ok() { 20 } else { 1 }).map(|_| target.fork()).collect();
        for target in survivors {
            target.restore_power();
            let mut machine = Machine::new(random.fork());
            match machine.open(&target, Config::default().create(false), OpenMode::Use) {
                Ok(copy) => assert_eq!(contents(&mut machine, copy), expected),
                Err(Error::NotAStore { .. }) if outcome.is_err() => refusals += 1,
                Err(error) => panic!("cut {cut}: {error}"),
            }
        }
        if outcome.is_ok() {
            break;
        }
    }
    assert!(refusals > 20);
}
