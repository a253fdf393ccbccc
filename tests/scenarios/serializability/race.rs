//! Threads that make random calls on the registers, and record them as one history.
//!
//! A wrong order shows only if somebody looks in time. So each write is followed at once by reads
//! of other registers, and each condition is a content that has just been read and so often holds.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use pinslot::{Batch, Engine, Error, Result, Transaction};

use super::model::{Assignment, Call, Content, Event, NEVER, Outcome, REGISTERS, event};
use super::register::Register;
use crate::support::{in_parallel, under_load};

const CLIENTS: u64 = 4;
const TURNS_EACH: u64 = 25;
const READS_PER_TURN: usize = 4;

struct Race<'a> {
    engine: &'a Engine,
    registers: [&'a dyn Register; REGISTERS],
    /// The times of a history come from this counter, and from no real clock.
    clock: AtomicI64,
    /// No two writes have the same value, so a read shows which write it has seen.
    next_stamp: AtomicU64,
}

pub fn run(engine: &Engine, registers: [&dyn Register; REGISTERS], seed: u64) -> Vec<Event> {
    let next_stamp = AtomicU64::new(1000 * (seed + 1));
    let race = &Race { engine, registers, clock: AtomicI64::new(0), next_stamp };
    let client = |number| {
        let random = fastrand::Rng::with_seed(seed * CLIENTS + number);
        Client { race, random, events: Vec::new() }
    };
    let mut watcher = Watcher { race, reads: Default::default() };
    let contend = || in_parallel(CLIENTS, |number| client(number).run());
    let mut history = under_load(|turn| watcher.watch(turn), contend).concat();
    history.extend(watcher.reads.into_iter().flatten().map(|(_, event)| event));
    history.extend((0..REGISTERS).map(|register| race.get(register).1));
    history
}

impl Race<'_> {
    fn now(&self) -> i64 {
        self.clock.fetch_add(1, SeqCst)
    }

    fn get(&self, register: usize) -> (Content, Event) {
        let (began, seen) = (self.now(), self.registers[register].get());
        (seen, event(began, self.now(), Call::Read(vec![(register, seen)])))
    }
}

/// Reads in bursts, so as to be in the middle of a read when a write lands.
struct Watcher<'a> {
    race: &'a Race<'a>,
    /// By register. Of reads in a row that see the same, only the first and the last are kept.
    reads: [Vec<(Content, Event)>; REGISTERS],
}

impl Watcher<'_> {
    fn watch(&mut self, turn: u64) {
        let register = turn as usize % REGISTERS;
        let ((seen, event), reads) = (self.race.get(register), &mut self.reads[register]);
        if matches!(reads[..], [.., (first, _), (last, _)] if first == seen && last == seen) {
            reads.pop();
        }
        reads.push((seen, event));
        if turn.is_multiple_of(64) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

struct Client<'a> {
    race: &'a Race<'a>,
    random: fastrand::Rng,
    events: Vec<Event>,
}

impl Client<'_> {
    fn run(mut self) -> Vec<Event> {
        // Each call that never returns doubles what the checker may have to search.
        let dropping_turn = self.random.u64(..2 * TURNS_EACH);
        for turn in 0..TURNS_EACH {
            match self.random.u8(..24) {
                _ if turn == dropping_turn => self.drop_a_future(),
                0..5 => self.set(),
                5 => self.swap(),
                6..8 => self.compare_and_swap(),
                8..10 => self.commit(0),
                10..13 => self.commit(1),
                13 => self.commit(2),
                14..20 => self.transact(1),
                20..22 => self.transact(3),
                _ => self.snapshot(),
            }
            self.choose(READS_PER_TURN).into_iter().for_each(|register| self.read(register));
        }
        self.events
    }

    fn record(&mut self, call: impl FnOnce() -> Call) {
        let (began, call) = (self.race.now(), call());
        let was_dropped = matches!(call, Call::Commit { outcome: Outcome::Unknown, .. });
        self.events.push(event(began, if was_dropped { NEVER } else { self.race.now() }, call));
    }

    /// Different registers, in any order.
    fn choose(&mut self, count: usize) -> Vec<usize> {
        let mut registers: Vec<_> = (0..REGISTERS).collect();
        self.random.shuffle(&mut registers);
        registers[..count].into()
    }

    fn new_write(&mut self) -> Assignment {
        let stamp = self.race.next_stamp.fetch_add(1, SeqCst);
        (self.random.usize(..REGISTERS), (self.random.u8(..4) > 0).then_some(stamp))
    }

    fn get(&mut self, register: usize) -> Content {
        let (seen, event) = self.race.get(register);
        self.events.push(event);
        seen
    }

    fn read(&mut self, register: usize) {
        let target = self.race.registers[register];
        match self.random.u8(..10) {
            0 => self.record(|| Call::Contains { register, is_present: target.contains() }),
            1 => self.record(|| Call::Read(vec![(register, target.get_many())])),
            _ => _ = self.get(register),
        }
    }

    /// Only the taking of the snapshot is timed. It is read later, after a write.
    fn snapshot(&mut self) {
        let race = self.race;
        let (began, snapshot, taken) = (race.now(), race.engine.snapshot().unwrap(), race.now());
        self.set();
        let seen = race.registers.iter().map(|register| register.get_in(&snapshot)).enumerate();
        self.events.push(event(began, taken, Call::Read(seen.collect())));
    }

    fn set(&mut self) {
        let (race, (register, new)) = (self.race, self.new_write());
        self.record(|| {
            race.registers[register].set(new);
            let outcome = Outcome::Applied;
            Call::Commit { conditions: Vec::new(), writes: vec![(register, new)], outcome }
        });
    }

    fn swap(&mut self) {
        let (race, (register, new)) = (self.race, self.new_write());
        self.record(|| Call::Swap { register, old: race.registers[register].swap(new), new });
    }

    fn compare_and_swap(&mut self) {
        let (race, (register, new)) = (self.race, self.new_write());
        let expected = self.get(register);
        self.record(|| {
            let swapped = race.registers[register].compare_and_swap(expected, new);
            let outcome = if swapped { Outcome::Applied } else { Outcome::Refused(0) };
            let (conditions, writes) = (vec![(register, expected)], vec![(register, new)]);
            Call::Commit { conditions, writes, outcome }
        });
    }

    fn commit(&mut self, condition_count: usize) {
        self.commit_with(condition_count, |engine, batch| Some(engine.commit(batch)));
    }

    /// `commit` returns `None` if it did not wait for the outcome.
    fn commit_with(
        &mut self,
        condition_count: usize,
        commit: impl FnOnce(&Engine, Batch) -> Option<Result<()>>,
    ) {
        let (race, mut batch) = (self.race, Batch::new());
        let writes: Vec<_> = (0..self.random.u8(1..=3)).map(|_| self.new_write()).collect();
        writes.iter().for_each(|&(register, new)| race.registers[register].set_in(&mut batch, new));
        let mut conditions = Vec::new();
        for register in self.choose(condition_count) {
            let expected = self.get(register);
            race.registers[register].require_in(&mut batch, expected);
            conditions.push((register, expected));
        }
        self.record(|| {
            let outcome = match commit(race.engine, batch) {
                None => Outcome::Unknown,
                Some(Ok(())) => Outcome::Applied,
                Some(Err(Error::ConditionFailed { index, .. })) => Outcome::Refused(index),
                Some(Err(error)) => panic!("a batch failed: {error}"),
            };
            Call::Commit { conditions, writes, outcome }
        });
    }

    /// Makes one call with `count` transactions, some of which only read.
    fn transact(&mut self, count: usize) {
        let plan = |_| {
            let (reads, writes) = (self.random.usize(..4), self.random.usize(..3));
            (self.choose(reads), Vec::from_iter((0..writes).map(|_| self.new_write())))
        };
        let (plans, race): (Vec<_>, _) = ((0..count).map(plan).collect(), self.race);
        let closure = |tx: &mut Transaction, (reads, writes): &(Vec<usize>, Vec<Assignment>)| {
            let read = |&register: &usize| Ok((register, race.registers[register].read(tx)?));
            let conditions = reads.iter().map(read).collect::<Result<_>>()?;
            writes
                .iter()
                .try_for_each(|&(register, new)| race.registers[register].write(tx, new))?;
            Ok(Call::Commit { conditions, writes: writes.clone(), outcome: Outcome::Applied })
        };
        let began = race.now();
        let calls: Vec<Result<_>> = match self.random.bool() {
            true => race.engine.transact_many(plans, closure),
            false => block_on(race.engine.transact_many_async(plans, closure)),
        };
        let returned = race.now();
        self.events.extend(calls.into_iter().map(|call| event(began, returned, call.unwrap())));
    }

    fn drop_a_future(&mut self) {
        if self.random.bool() {
            let condition_count = self.random.usize(..2);
            let poll_once = |engine: &Engine, batch| engine.commit_async(batch).now_or_never();
            return self.commit_with(condition_count, poll_once);
        }
        let (race, (register, new)) = (self.race, self.new_write());
        self.record(|| {
            let finished = race.registers[register].set_and_drop(new);
            let outcome = if finished { Outcome::Applied } else { Outcome::Unknown };
            Call::Commit { conditions: Vec::new(), writes: vec![(register, new)], outcome }
        });
    }
}
