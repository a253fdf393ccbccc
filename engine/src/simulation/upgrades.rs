//! Each way in which a store moves to format 2, with the power cut at every operation.
//!
//! A script's actions lead through a series of states. Whatever a cut leaves has to open as one of
//! those, and none from before an action that was durable.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use pinslot_ring::simulation::{Faults, SimDisk};

use super::machine::Machine;
use crate::client::open::OpenMode;
use crate::{BytesMap, CollectionOptions, Config, Durability, Engine, ManualClock, Result};

const MINUTE: Duration = Duration::from_secs(60);

/// Each collection's keys and values.
type State = BTreeMap<String, BTreeMap<Vec<u8>, Vec<u8>>>;

#[derive(Clone, Copy, Debug)]
enum Action {
    Put(&'static str, u8),
    Clear(&'static str),
    CreateExpiring(&'static str),
    /// For a minute.
    PutFor(&'static str, u8),
    /// Lets the minute pass, and finds the key gone.
    SeeExpire(&'static str, u8),
    Rename(&'static str, &'static str),
    Replace(&'static str, &'static str),
}

/// The first is a large value.
fn value(name: &str, key: u8) -> Vec<u8> {
    [name.as_bytes(), &vec![key; if key == 0 { 31_000 } else { 300 }]].concat()
}

impl Action {
    fn applied_to(self, mut state: State) -> State {
        match self {
            Self::Put(name, key) | Self::PutFor(name, key) => {
                state.entry(name.into()).or_default().insert(vec![key], value(name, key));
            }
            Self::Clear(name) | Self::CreateExpiring(name) => {
                drop(state.insert(name.into(), [].into()))
            }
            Self::SeeExpire(name, key) => drop(state.get_mut(name).unwrap().remove(&[key][..])),
            Self::Rename(from, to) | Self::Replace(from, to) => {
                let entries = state.remove(from).unwrap();
                state.insert(to.into(), entries);
            }
        }
        state
    }

    async fn take(self, engine: Engine, clock: ManualClock) -> Result<()> {
        match self {
            Self::Put(name, key) => {
                engine.bytes_map(name)?.put_async(&[key], &value(name, key)).await
            }
            Self::Clear(name) => {
                // Left to itself, `clear_async` would do this on another thread.
                engine.core().upgrade()?;
                engine.bytes_map(name)?.clear_async().await
            }
            Self::CreateExpiring(name) => engine
                .collection(name, CollectionOptions::default().expiring())
                .map(drop::<BytesMap>),
            Self::PutFor(name, key) => {
                engine.bytes_map(name)?.put_for_async(&[key], &value(name, key), MINUTE).await
            }
            Self::SeeExpire(name, key) => {
                clock.advance(MINUTE);
                engine.bytes_map(name)?.get_async(&[key]).await.map(|found| assert_eq!(found, None))
            }
            Self::Rename(from, to) => engine.core().rename(from, to, false).await,
            Self::Replace(from, to) => engine.core().rename(from, to, true).await,
        }
    }

    fn is_durable_at_once(self, durability: Durability) -> bool {
        !durability.is_batched()
            || matches!(self, Self::CreateExpiring(_) | Self::Rename(..) | Self::Replace(..))
    }
}

/// Every life starts at the same time, so the clock is set back at each crash. A store's lives need
/// different seeds, or their journals would have the same salt.
fn open(disk: &SimDisk, seed: u64, config: Config) -> Result<(Machine, Engine, ManualClock)> {
    let (mut machine, clock) = (Machine::new(Rng::with_seed(seed)), ManualClock::new());
    clock.set(SystemTime::UNIX_EPOCH + 1_000_000 * MINUTE);
    let config = config.shards(3).journal_bytes(64 << 10).clock(&clock);
    let engine = machine.open(disk, config, OpenMode::Use)?;
    Ok((machine, engine, clock))
}

fn formats(disk: &SimDisk) -> [u8; 2] {
    ["manifest.a", "manifest.b"].map(|copy| disk.contents(copy)[8])
}

/// A closed store in format 1, with two collections on every shard.
fn first_format() -> (SimDisk, State) {
    let (disk, mut state) = (SimDisk::new(0), State::new());
    let (mut machine, engine, clock) = open(&disk, u64::MAX, Config::default()).unwrap();
    for action in (0..12).flat_map(|key| [Action::Put("old", key), Action::Put("new", key)]) {
        machine.block_on(action.take(engine.clone(), clock.clone())).unwrap();
        state = action.applied_to(state);
    }
    machine.close(&engine).unwrap();
    assert_eq!(formats(&disk), [1, 1]);
    (disk, state)
}

fn recover(disk: &SimDisk, seed: u64) -> State {
    let (mut machine, engine, _) = open(disk, seed, Config::default()).unwrap();
    machine.block_on(async move {
        let mut state = State::new();
        for info in engine.collections().unwrap() {
            let mut entries = engine.bytes_map(&info.name).unwrap().iter();
            let found = state.entry(info.name).or_default();
            while let Some((key, value)) = entries.next_async().await.transpose().unwrap() {
                found.insert(key.to_vec(), value.to_vec());
            }
        }
        assert_eq!(engine.core().verify(|_| ()).await.unwrap().damage, []);
        state
    })
}

/// Takes the actions of each round all at once, and closes. Returns how many are surely durable.
fn live(disk: &SimDisk, cut: u64, durability: Durability, script: &[&[Action]]) -> usize {
    let (mut machine, engine, clock) =
        open(disk, cut, Config::default().durability(durability)).unwrap();
    disk.cut_power_after(cut);
    let (mut taken, mut durable) = (0, 0);
    for round in script {
        let start = |action: &Action| machine.start(action.take(engine.clone(), clock.clone()));
        let calls: Vec<_> = round.iter().map(start).collect();
        for (action, call) in round.iter().zip(calls) {
            if let Err(error) = machine.finish(&call) {
                assert!(disk.is_dead(), "{action:?}: {error}");
                return durable;
            }
            taken += 1;
            // A read goes on if it cannot journal the expiry.
            let is_void = matches!(action, Action::SeeExpire(..)) && disk.is_dead();
            if action.is_durable_at_once(durability) && !is_void {
                durable = taken;
            }
        }
    }
    if machine.close(&engine).is_ok() { taken } else { durable }
}

/// The action at `upgrade` is the first that needs format 2.
fn cut_everywhere(script: &[&[Action]], upgrade: usize) {
    let (original, first) = first_format();
    let mut states = vec![first];
    for action in script.concat() {
        states.push(action.applied_to(states.last().unwrap().clone()));
    }
    let (mut random, mut met, mut mixed_formats) = (Rng::with_seed(0), BTreeSet::new(), 0);
    for durability in [Durability::Sync, Durability::Batched { interval: MINUTE, writes: 1000 }] {
        for cut in 0.. {
            let crashed = original.fork();
            let durable = live(&crashed, cut, durability, script);
            for comeback in [SimDisk::restore_power, SimDisk::restore_power, SimDisk::restart] {
                let disk = crashed.fork();
                comeback(&disk);
                mixed_formats += usize::from(formats(&disk)[0] != formats(&disk)[1]);
                let found = recover(&disk, random.u64(..));
                let Some(at) = (durable..states.len()).find(|&at| states[at] == found) else {
                    let keys = found.iter().map(|(name, it)| (name, Vec::from_iter(it.keys())));
                    panic!(
                        "{durability:?}, cut {cut}, {durable} durable: {:?}",
                        Vec::from_iter(keys)
                    );
                };
                met.insert(at);
                assert!(at <= upgrade || formats(&disk) == [2, 2], "cut {cut} left format 1");
                disk.restore_power();
                assert!(
                    recover(&disk, random.u64(..)) == found,
                    "cut {cut}: the next crash changed it"
                );
            }
            if !crashed.is_dead() {
                assert_eq!(durable, states.len() - 1);
                break;
            }
        }
    }
    assert!([0, upgrade, states.len() - 1].iter().all(|at| met.contains(at)), "{met:?}");
    assert!(mixed_formats > 0, "no cut fell between the copies of the manifest");
}

#[test]
fn the_first_expiring_collection() {
    use Action::*;
    cut_everywhere(
        &[&[CreateExpiring("codes")], &[PutFor("codes", 1)], &[SeeExpire("codes", 1)]],
        0,
    );
}

#[test]
fn the_first_clear_with_writes_in_flight_before_and_after() {
    use Action::*;
    cut_everywhere(&[&[Put("old", 20), Clear("old"), Put("old", 21)]], 1);
}

#[test]
fn a_rename() {
    use Action::*;
    cut_everywhere(&[&[Put("old", 20)], &[Rename("old", "other")], &[Put("other", 21)]], 1);
}

#[test]
fn a_replacement() {
    use Action::*;
    cut_everywhere(&[&[Put("new", 20)], &[Replace("new", "old")], &[Put("old", 21)]], 1);
}

#[test]
fn a_name_that_can_be_opened_is_one_that_the_next_opening_finds() {
    let (original, _) = first_format();
    let mut failures = 0;
    for seed in 0..60 {
        let (disk, to) = (original.fork(), ["old", "other"][seed as usize % 2]);
        disk.restore_power();
        let (mut machine, engine, _) = open(&disk, seed, Config::default()).unwrap();
        let core = std::sync::Arc::clone(engine.core());
        disk.set_faults(Faults { write_error: 0.3, ..Faults::default() });
        let outcome = machine.block_on(async move { core.rename("new", to, true).await });
        failures += u32::from(outcome.is_err());
        disk.set_faults(Faults::default());
        let existing = CollectionOptions::default().create(false);
        let Ok(renamed): Result<BytesMap> = engine.collection(to, existing) else { continue };
        let seen = machine.block_on(async move { renamed.get_async(&[1]).await }).unwrap().unwrap();
        if seen == value("new", 1) {
            let crashed = disk.fork();
            crashed.restore_power();
            assert_eq!(seen, recover(&crashed, !seed - 1)[to][&[1][..]]);
        }
    }
    assert!(failures > 10);
}
