//! Random programs run on an engine and on `BTreeMap`s, which must agree at every step.
//!
//! One engine holds a collection of each kind, so that batches and snapshots span them. The seed is
//! fixed; `PROPTEST_RNG_SEED` picks another, and `PROPTEST_CASES` runs more programs.

mod program;
mod twin;

use futures::executor::block_on;
use pinslot::{Batch, Engine, Error, Ordered, Snapshot, Transaction, Unordered};
use proptest::test_runner::{self, RngSeed, TestRunner};

use self::program::{Access, Clause, Settings, Step};
use self::twin::{Subject, Twin};
use crate::support::*;

struct World {
    engine: Engine,
    subjects: [Box<dyn Subject>; program::SUBJECTS],
    snapshots: Vec<Snapshot>,
    scratch: Scratch,
}

impl World {
    fn new(shards: usize, settings: &Settings) -> Self {
        let (scratch, engine) = store(settings.config().shards(shards));
        let subjects = [
            Twin::<i64, Record, Unordered>::boxed(&engine, "fixed map"),
            Twin::<i64, Record, Ordered>::boxed(&engine, "fixed tree"),
            Twin::<[u8], [u8], Unordered>::boxed(&engine, "bytes map"),
            Twin::<[u8], [u8], Ordered>::boxed(&engine, "bytes tree"),
        ];
        Self { engine, subjects, snapshots: Vec::new(), scratch }
    }

    fn take(&mut self, step: &Step) {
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
            Step::Shrink => self.engine.shrink().unwrap(),
            Step::Flush => self.engine.flush().unwrap(),
            Step::Recreate(subject) => self.subjects[*subject].recreate(&self.engine),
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
                clauses.iter().for_each(|(subject, clause)| self.subjects[*subject].apply(clause));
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
            if let Access::Set(key, new) = *access {
                self.subjects[*subject].apply(&Clause::Set(key, new));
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

    fn reopen(&mut self, settings: &Settings) {
        (0..self.snapshots.len()).for_each(|_| self.release(0));
        self.subjects.iter().for_each(|subject| subject.compare(None));
        self.engine = self.scratch.reopen(self.engine.clone(), settings.config());
        for subject in &mut self.subjects {
            subject.attach(&self.engine);
            subject.compare(None);
        }
    }
}

#[test]
fn every_kind_of_collection_behaves_like_a_btree_map() {
    let mut options = test_runner::Config {
        failure_persistence: None,
        max_shrink_iters: 1000,
        max_shrink_time: 30_000,
        ..Default::default()
    };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        options.cases = 24;
    }
    if options.rng_seed == RngSeed::Random {
        options.rng_seed = RngSeed::Fixed(1);
    }
    let outcome = TestRunner::new(options).run(&program::any(), |(shards, settings, steps)| {
        let mut world = World::new(shards, &settings);
        steps.iter().for_each(|step| world.take(step));
        world.reopen(&settings);
        assert_eq!(world.engine.verify(None).unwrap().damage, []);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
