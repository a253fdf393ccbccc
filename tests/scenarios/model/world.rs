//! An engine with its subjects, and the steps that concern them all.

use futures::executor::block_on;
use pinslot::{Batch, Config, Engine, Error, Ordered, Snapshot, Transaction, Unordered};

use super::clock::Clock;
use super::program::{Access, Change, Clause, Program, SUBJECTS, Settings, Step};
use super::tally::Tally;
use super::twin::{Subject, Twin};
use crate::support::*;

pub struct World {
    pub engine: Engine,
    subjects: [Box<dyn Subject>; SUBJECTS],
    snapshots: Vec<Snapshot>,
    /// There is none unless a subject is expiring, so that other stores start in format 1.
    clock: Option<Clock>,
    tally: Tally,
    scratch: Scratch,
}

impl World {
    pub fn new(Program { shards, expiring, settings, .. }: &Program, tally: &Tally) -> Self {
        let clock = expiring.contains(&true).then(Clock::new);
        let (scratch, engine) = store(timed(settings.config().shards(*shards), &clock));
        let mut subjects = [
            Twin::<i64, Record, Unordered>::boxed(&engine, "fixed map", expiring[0], tally),
            Twin::<i64, Record, Ordered>::boxed(&engine, "fixed tree", expiring[1], tally),
            Twin::<[u8], [u8], Unordered>::boxed(&engine, "bytes map", expiring[2], tally),
            Twin::<[u8], [u8], Ordered>::boxed(&engine, "bytes tree", expiring[3], tally),
        ];
        if let Some(now) = clock.as_ref().map(|clock| clock.start(&engine)) {
            subjects.iter_mut().for_each(|subject| subject.set_time(now));
        }
        Self { engine, subjects, snapshots: Vec::new(), clock, tally: tally.clone(), scratch }
    }

    pub fn take(&mut self, step: &Step) {
        match step {
            Step::Write(subject, write) => self.subjects[*subject].write(write),
            Step::Read(subject, snapshot, read) => {
                let snapshot = self.snapshots.get(*snapshot).map(|view| (*snapshot, view));
                self.subjects[*subject].read(read, snapshot);
            }
            Step::Commit(clauses) => self.commit(clauses),
            Step::Transact(transactions, is_async) => self.transact(transactions, *is_async),
            Step::Snapshot => {
                self.snapshots.push(self.engine.snapshot().unwrap());
                self.subjects.iter_mut().for_each(|subject| subject.freeze());
            }
            Step::Release(snapshot) => self.release(*snapshot),
            Step::Shrink => {
                self.engine.shrink().unwrap();
                self.subjects.iter_mut().for_each(|subject| subject.note_sweep());
            }
            Step::Flush => self.engine.flush().unwrap(),
            Step::Recreate(subject) => self.subjects[*subject].recreate(&self.engine),
            Step::Rename(subject) => self.subjects[*subject].rename(&self.engine),
            Step::Replace(subject, fill) => self.subjects[*subject].replace(&self.engine, fill),
            Step::Hook(subject) => self.subjects[*subject].hook(),
            Step::Clock(motion) => {
                let Some(clock) = &mut self.clock else { return };
                let now = clock.take(*motion, &self.engine);
                self.subjects.iter_mut().for_each(|subject| subject.set_time(now));
            }
            Step::Backup(shards) => self.back_up(*shards),
            Step::Reopen(settings) => self.reopen(settings),
        }
    }

    fn commit(&mut self, clauses: &[(usize, Clause)]) {
        let mut batch = Batch::new();
        let add = |(subject, clause): &(usize, _)| self.subjects[*subject].add(&mut batch, clause);
        let conditions: Vec<bool> = clauses.iter().filter_map(add).collect();
        match self.engine.commit(batch) {
            Ok(()) => {
                assert!(!conditions.contains(&false), "a false condition passed");
                for (subject, clause) in clauses {
                    let subject = &mut self.subjects[*subject];
                    match *clause {
                        Clause::Set(key, new) => subject.apply(key, Change::Set(new)),
                        Clause::PutFor(key, new, left) => {
                            subject.apply(key, Change::PutFor(new, left))
                        }
                        Clause::Require(..) => {}
                    }
                }
            }
            Err(Error::ConditionFailed { index, .. }) => assert!(!conditions[index]),
            Err(error) => panic!("{error}"),
        }
    }

    fn transact(&mut self, transactions: &[(Vec<(usize, Access)>, bool)], is_async: bool) {
        let kept = |count| {
            let kept = transactions[..count].iter().filter(|(_, succeeds)| *succeeds);
            kept.flat_map(|(accesses, _)| accesses)
        };
        // It may be run again, so it works out afresh what has been written before each access.
        let closure = |tx: &mut Transaction, &number: &usize| {
            let (accesses, succeeds) = &transactions[number];
            for (at, (subject, access)) in accesses.iter().enumerate() {
                let earlier = kept(number).chain(&accesses[..at]).filter(|it| it.0 == *subject);
                self.subjects[*subject].access(tx, access, earlier.map(|it| &it.1).collect())?;
            }
            if *succeeds { Ok(()) } else { Err(Error::ReadOnly) }
        };
        let results = match (is_async, 0..transactions.len()) {
            (true, items) => block_on(self.engine.transact_many_async(items, closure)),
            (false, items) => self.engine.transact_many(items, closure),
        };
        for (result, (_, succeeds)) in results.iter().zip(transactions) {
            assert!(matches!((result, succeeds), (Ok(()), true) | (Err(Error::ReadOnly), false)));
        }
        for (subject, access) in kept(transactions.len()) {
            if let Access::Change(key, change) = *access {
                self.subjects[*subject].apply(key, change);
            }
        }
    }

    fn release(&mut self, snapshot: usize) {
        if let Some(view) = self.snapshots.get(snapshot) {
            for subject in &mut self.subjects {
                subject.compare(Some((snapshot, view)));
                subject.thaw(snapshot);
            }
            self.snapshots.remove(snapshot);
        }
    }

    fn back_up(&self, shards: usize) {
        let scratch = Scratch::new();
        self.engine.backup(scratch.path(), Some(shards)).unwrap();
        let copy = scratch.open(timed(Config::default(), &self.clock));
        let now = self.clock.as_ref().map(|clock| clock.time_of_opened(&copy));
        self.compare_names(&copy);
        self.subjects.iter().for_each(|it| it.compare_copy(&copy, now.unwrap_or_default()));
        self.tally.add("backups", 1);
    }

    pub fn reopen(&mut self, settings: &Settings) {
        (0..self.snapshots.len()).for_each(|_| self.release(0));
        self.subjects.iter().for_each(|subject| subject.compare(None));
        let config = timed(settings.config(), &self.clock);
        self.engine = self.scratch.reopen(self.engine.clone(), config);
        self.compare_names(&self.engine);
        if let Some(clock) = &mut self.clock {
            self.tally.add("openings with the clock set back", clock.is_set_back().into());
            let now = clock.resume(&self.engine);
            self.subjects.iter_mut().for_each(|subject| subject.set_time(now));
        }
        for subject in &mut self.subjects {
            subject.attach(&self.engine);
            subject.compare(None);
        }
    }

    fn compare_names(&self, engine: &Engine) {
        let mut expected: Vec<_> = self.subjects.iter().map(|subject| subject.name()).collect();
        expected.extend(self.clock.is_some().then_some(Clock::COLLECTION));
        expected.sort_unstable();
        let names: Vec<_> = engine.collections().unwrap().into_iter().map(|it| it.name).collect();
        assert_eq!(names, expected);
    }
}

fn timed(config: Config, clock: &Option<Clock>) -> Config {
    clock.iter().fold(config, |config, clock| config.clock(&clock.manual))
}
