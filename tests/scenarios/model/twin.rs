//! A collection beside the `BTreeMap` that says what it should hold.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use pinslot::{
    Batch, Collection, CollectionOptions, Engine, Order, Ordered, Result, Snapshot, Transaction,
    Unordered,
};

use super::program::{Access, Clause, Guess, Read, Write};
use crate::support::*;

/// An open snapshot with its number, or `None` for the live collection.
type View<'a> = Option<(usize, &'a Snapshot)>;
type Model<K, V> = BTreeMap<<K as pinslot::Key>::Owned, <V as pinslot::Value>::Owned>;
type Bounds<K> = (Bound<K>, Bound<K>);

/// A [`Twin`] of any kind.
pub trait Subject {
    fn write(&mut self, write: &Write);
    fn read(&self, read: &Read, view: View<'_>);
    /// Checks the whole contents.
    fn compare(&self, view: View<'_>);
    /// Adds to a batch and, for a condition, says whether it holds.
    fn add(&self, batch: &mut Batch, clause: &Clause) -> Option<bool>;
    /// Does and checks an access of a transaction, which comes after those in `earlier`.
    fn access(&self, tx: &mut Transaction, access: &Access, earlier: Vec<&Access>) -> Result<()>;
    /// Follows a committed batch in the model.
    fn apply(&mut self, clause: &Clause);
    /// Keeps a copy of the model for a new snapshot.
    fn freeze(&mut self);
    fn thaw(&mut self, snapshot: usize);
    fn attach(&mut self, engine: &Engine);
    fn recreate(&mut self, engine: &Engine);
}

pub struct Twin<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O> {
    real: Collection<K, V, O>,
    model: Model<K, V>,
    frozen: Vec<Model<K, V>>,
}

impl<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Scan> Twin<K, V, O> {
    pub fn boxed(engine: &Engine, name: &str) -> Box<dyn Subject> {
        let real = engine.collection(name, CollectionOptions::default()).unwrap();
        Box::new(Self { real, model: BTreeMap::new(), frozen: Vec::new() })
    }

    fn model(&self, view: View<'_>) -> &Model<K, V> {
        view.map_or(&self.model, |(number, _)| &self.frozen[number])
    }

    fn current(&self, key: u64) -> Option<V::Owned> {
        self.model.get::<K::Owned>(&K::key(key)).cloned()
    }

    fn guessed(&self, key: u64, guess: &Guess) -> Option<V::Owned> {
        match guess {
            Guess::Right => self.current(key),
            Guess::Blind(value) => value.map(V::value),
        }
    }

    /// Changes the model, and returns what it held.
    fn set(&mut self, key: u64, value: Option<u64>) -> Option<V::Owned> {
        match value {
            Some(value) => self.model.insert(K::key(key), V::value(value)),
            None => self.model.remove::<K::Owned>(&K::key(key)),
        }
    }
}

fn lend<T: ?Sized>(owned: &Option<impl Borrow<T>>) -> Option<&T> {
    owned.as_ref().map(Borrow::borrow)
}

impl<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Scan> Subject for Twin<K, V, O> {
    fn write(&mut self, write: &Write) {
        let real = self.real.clone();
        match *write {
            Write::Set(key, new) => {
                match new {
                    Some(new) => real.put(K::key(key).borrow(), V::value(new).borrow()).unwrap(),
                    None => real.delete(K::key(key).borrow()).unwrap(),
                }
                self.set(key, new);
            }
            Write::Exchange(key, new) => {
                let old = match new {
                    Some(new) => real.swap(K::key(key).borrow(), V::value(new).borrow()),
                    None => real.take(K::key(key).borrow()),
                };
                assert!(old.unwrap() == self.set(key, new));
            }
            Write::Insert(key, new) => {
                let inserted = real.insert(K::key(key).borrow(), V::value(new).borrow()).unwrap();
                assert_eq!(inserted, self.current(key).is_none());
                self.model.entry(K::key(key)).or_insert(V::value(new));
            }
            Write::Update(key, new) => {
                let old = self.set(key, new);
                let updated = real.update(K::key(key).borrow(), |seen| {
                    assert!(seen.map(V::as_ref) == old.as_ref().map(AsRef::as_ref));
                    new.map(V::value)
                });
                assert!(updated.unwrap() == new.map(V::value));
            }
            Write::CompareAndSwap(key, ref guess, new) => {
                let (expected, value) = (self.guessed(key, guess), new.map(V::value));
                let swapped =
                    real.compare_and_swap(K::key(key).borrow(), lend(&expected), lend(&value));
                assert_eq!(swapped.unwrap(), expected == self.current(key));
                if expected == self.current(key) {
                    self.set(key, new);
                }
            }
            Write::PutMany(ref keys, first) => {
                // The first few keys come twice.
                let keys = keys.clone().chain(keys.clone().take(3));
                let pairs = keys.zip(first..).map(|(key, value)| (K::key(key), V::value(value)));
                real.put_many(pairs.clone()).unwrap();
                self.model.extend(pairs);
            }
            Write::DeleteMany(ref keys) => {
                let keys: Vec<_> = keys.clone().map(K::key).collect();
                let deletions = keys.iter().map(|key| real.delete_async(key.borrow()));
                futures::executor::block_on(futures::future::try_join_all(deletions)).unwrap();
                keys.iter().for_each(|key| drop(self.model.remove::<K::Owned>(key)));
            }
        }
    }

    fn read(&self, read: &Read, view: View<'_>) {
        let (real, model) = (&self.real, self.model(view));
        match read {
            Read::Get(key) => {
                let owned = K::key(*key);
                let (key, expected) = (owned.borrow(), model.get::<K::Owned>(&owned));
                let (value, is_there) = match view {
                    Some((_, snapshot)) => (snapshot.get(real, key), snapshot.contains(real, key)),
                    None => (real.get(key), real.contains(key)),
                };
                assert!(value.unwrap().as_ref() == expected);
                assert_eq!(is_there.unwrap(), expected.is_some());
            }
            Read::GetMany(keys) => {
                let keys = keys.iter().copied().map(K::key);
                let values = match view {
                    Some((_, snapshot)) => snapshot.get_many(real, keys.clone()),
                    None => real.get_many(keys.clone()),
                };
                assert!(keys.map(|key| model.get::<K::Owned>(&key).cloned()).eq(values.unwrap()));
            }
            Read::Everything => self.compare(view),
            Read::Scan((start, end), ends) => {
                O::check(real, model, view, (start.map(K::key), end.map(K::key)), *ends);
            }
        }
    }

    fn compare(&self, view: View<'_>) {
        let (len, scan) = match view {
            Some((_, snapshot)) => (snapshot.len(&self.real).unwrap(), snapshot.iter(&self.real)),
            None => (self.real.len(), self.real.iter()),
        };
        assert_eq!(len, self.model(view).len(), "{:?}", self.real);
        let entries = sorted(scan);
        assert!(entries.iter().map(|(key, value)| (key, value)).eq(self.model(view)));
    }

    fn add(&self, batch: &mut Batch, clause: &Clause) -> Option<bool> {
        match *clause {
            Clause::Set(key, Some(new)) => {
                batch.put(&self.real, K::key(key).borrow(), V::value(new).borrow())
            }
            Clause::Set(key, None) => batch.delete(&self.real, K::key(key).borrow()),
            Clause::Require(key, ref guess) => {
                let expected = self.guessed(key, guess);
                batch.require(&self.real, K::key(key).borrow(), lend(&expected));
                return Some(expected == self.current(key));
            }
        };
        None
    }

    fn access(&self, tx: &mut Transaction, access: &Access, earlier: Vec<&Access>) -> Result<()> {
        let mut written = BTreeMap::new();
        for access in earlier {
            if let Access::Set(key, new) = *access {
                written.insert(K::key(key), new.map(V::value));
            }
        }
        match *access {
            Access::Set(key, Some(new)) => {
                tx.put(&self.real, K::key(key).borrow(), V::value(new).borrow())
            }
            Access::Set(key, None) => tx.delete(&self.real, K::key(key).borrow()),
            Access::Get(key) => {
                let expected =
                    written.remove::<K::Owned>(&K::key(key)).unwrap_or(self.current(key));
                assert_eq!(tx.contains(&self.real, K::key(key).borrow())?, expected.is_some());
                tx.get(&self.real, K::key(key).borrow()).map(|value| assert!(value == expected))
            }
            Access::Scan((start, end), ends, count) => {
                let (bounds, mut model) =
                    ((start.map(K::key), end.map(K::key)), self.model.clone());
                model.retain(|key, _| !written.contains_key::<K::Owned>(key));
                model.extend(written.into_iter().filter_map(|(key, value)| Some((key, value?))));
                O::check_in(tx, &self.real, model, bounds, (ends, count))
            }
        }
    }

    fn apply(&mut self, clause: &Clause) {
        if let Clause::Set(key, new) = *clause {
            self.set(key, new);
        }
    }

    fn freeze(&mut self) {
        self.frozen.push(self.model.clone());
    }

    fn thaw(&mut self, snapshot: usize) {
        self.frozen.remove(snapshot);
    }

    fn attach(&mut self, engine: &Engine) {
        let name = self.real.info().name;
        self.real = engine.collection(&name, CollectionOptions::default()).unwrap();
    }

    /// To the snapshots that are open, the new collection is empty.
    fn recreate(&mut self, engine: &Engine) {
        engine.drop_collection(&self.real.info().name).unwrap();
        self.attach(engine);
        self.frozen.iter_mut().chain([&mut self.model]).for_each(BTreeMap::clear);
    }
}

/// Checks a range scan, on the kinds of collection that have one.
pub trait Scan: Order + Sized {
    fn check<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        _: &Collection<K, V, Self>,
        _: &Model<K, V>,
        _: View<'_>,
        _: Bounds<K::Owned>,
        _: u64,
    ) {
    }

    fn check_in<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        _: &Transaction,
        _: &Collection<K, V, Self>,
        _: Model<K, V>,
        _: Bounds<K::Owned>,
        _: (u64, u32),
    ) -> Result<()> {
        Ok(())
    }
}

impl Scan for Unordered {}

impl Scan for Ordered {
    fn check<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        tree: &Collection<K, V, Self>,
        model: &Model<K, V>,
        view: View<'_>,
        bounds: Bounds<K::Owned>,
        ends: u64,
    ) {
        let scan = match view {
            Some((_, snapshot)) => snapshot.range(tree, bounds.clone()),
            None => tree.range(bounds.clone()),
        };
        compare_scan(scan, model.clone(), &bounds, (ends, u32::MAX)).unwrap();
    }

    fn check_in<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        tx: &Transaction,
        tree: &Collection<K, V, Self>,
        model: Model<K, V>,
        bounds: Bounds<K::Owned>,
        course: (u64, u32),
    ) -> Result<()> {
        compare_scan(tx.range(tree, bounds.clone()), model, &bounds, course)
    }
}

/// Takes up to `count` entries, from the ends that the bits of `ends` name.
fn compare_scan<K: Ord, V: Eq>(
    mut scan: impl DoubleEndedIterator<Item = Result<(K, V)>>,
    model: BTreeMap<K, V>,
    bounds: &Bounds<K>,
    (ends, count): (u64, u32),
) -> Result<()> {
    // `BTreeMap::range` would panic on bounds that are the wrong way round.
    let mut expected = model.into_iter().filter(|(key, _)| bounds.contains(key));
    for turn in 0..count {
        let (entry, expected) = match ends.rotate_right(turn) & 1 {
            0 => (scan.next(), expected.next()),
            _ => (scan.next_back(), expected.next_back()),
        };
        assert!(entry.transpose()? == expected, "the scan differs at turn {turn}");
        if expected.is_none() {
            assert!(scan.next().is_none() && scan.next_back().is_none());
            break;
        }
    }
    Ok(())
}
