//! Random programs run on an engine and on `BTreeMap`s, which must agree at every step.
//!
//! One engine holds a collection of each kind, so that batches and snapshots span them. The seed is
//! fixed; `PROPTEST_RNG_SEED` picks another, and `PROPTEST_CASES` runs more programs.

mod program;
mod twin;

use pinslot::{Batch, Engine, Error, Ordered, Snapshot, Unordered};
use proptest::test_runner::{self, RngSeed, TestRunner};

use self::program::{Clause, Settings, Step};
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
