//! A collection beside the `BTreeMap` that says what it should hold.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::time::Duration;

use pinslot::{Batch, Collection, CollectionOptions, Engine, Error, Result, Snapshot, Transaction};

use super::contents::{Contents, NEVER};
use super::mirror::Mirror;
use super::program::{Access, Change, Clause, Guess, Read, Write};
use super::ranges::Ranges;
use super::tally::Tally;
use crate::support::*;

/// An open snapshot with its number, or `None` for the live collection.
type View<'a> = Option<(usize, &'a Snapshot)>;

/// A [`Twin`] of any kind.
pub trait Subject {
    fn name(&self) -> &str;
    fn write(&mut self, write: &Write);
    fn read(&self, read: &Read, view: View<'_>);
    /// Checks the whole contents.
    fn compare(&self, view: View<'_>);
    /// The same for a backup, whose time is `now`.
    fn compare_copy(&self, copy: &Engine, now: Duration);
    /// Adds to a batch and, for a condition, says whether it holds.
    fn add(&self, batch: &mut Batch, clause: &Clause) -> Option<bool>;
    /// Does and checks an access of a transaction, which comes after those in `earlier`.
    fn access(&self, tx: &mut Transaction, access: &Access, earlier: Vec<&Access>) -> Result<()>;
    /// Follows a committed write in the model.
    fn apply(&mut self, key: u64, change: Change);
    fn set_time(&mut self, now: Duration);
    /// The engine has removed all that had expired.
    fn note_sweep(&mut self);
    fn hook(&mut self);
    /// Keeps a copy of the model for a new snapshot.
    fn freeze(&mut self);
    fn thaw(&mut self, snapshot: usize);
    fn attach(&mut self, engine: &Engine);
    fn recreate(&mut self, engine: &Engine);
    fn rename(&mut self, engine: &Engine);
    fn replace(&mut self, engine: &Engine, fill: &Write);
}

pub struct Twin<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O> {
    name: String,
    engine: Engine,
    real: Collection<K, V, O>,
    model: Contents<K, V>,
    frozen: Vec<Contents<K, V>>,
    /// The keys whose entries have expired, and may still be stored.
    expired: BTreeSet<K::Owned>,
    mirror: Option<Mirror>,
    tally: Tally,
}

impl<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Ranges> Twin<K, V, O> {
    pub fn boxed(
        engine: &Engine,
        name: &str,
        is_expiring: bool,
        tally: &Tally,
    ) -> Box<dyn Subject> {
        Box::new(Self {
            name: name.into(),
            engine: engine.clone(),
            real: Self::open(engine, name, is_expiring),
            model: Contents::new(is_expiring),
            frozen: Vec::new(),
            expired: BTreeSet::new(),
            mirror: None,
            tally: tally.clone(),
        })
    }

    fn open(engine: &Engine, name: &str, is_expiring: bool) -> Collection<K, V, O> {
        let options = CollectionOptions::default();
        engine.collection(name, if is_expiring { options.expiring() } else { options }).unwrap()
    }

    fn model(&self, view: View<'_>) -> &Contents<K, V> {
        view.map_or(&self.model, |(number, _)| &self.frozen[number])
    }

    fn current(&self, key: u64) -> Option<V::Owned> {
        self.model.get(&K::key(key)).map(|(value, _)| value)
    }

    fn guessed(&self, key: u64, guess: &Guess) -> Option<V::Owned> {
        match guess {
            Guess::Right => self.current(key),
            Guess::Blind(value) => value.map(V::value),
        }
    }

    /// Changes the model, and returns what it held.
    fn set(&mut self, key: u64, value: Option<u64>) -> Option<V::Owned> {
        let old = self.current(key);
        self.apply(key, Change::Set(value));
        old
    }

    fn change(&mut self, number: u64, change: Change) {
        let (real, owned, is_expiring) = (&self.real, K::key(number), self.model.is_expiring);
        let key = owned.borrow();
        match change {
            Change::PutFor(new, left) if is_expiring => {
                real.put_for(key, V::value(new).borrow(), left).unwrap();
            }
            Change::Set(Some(new)) | Change::PutFor(new, _) => {
                real.put(key, V::value(new).borrow()).unwrap();
            }
            Change::Set(None) => real.delete(key).unwrap(),
            Change::SetTimeLeft(left) if is_expiring => {
                assert_eq!(real.set_time_left(key, left).unwrap(), self.current(number).is_some());
            }
            Change::SetTimeLeft(left) => {
                assert_fails!(real.set_time_left(key, left), Error::Invalid(_), "cannot expire");
            }
        }
        self.apply(number, change);
    }

    fn clear(&mut self) {
        self.real.clear().unwrap();
        let count = self.model.remove_if(|_| true);
        self.expired.clear();
        let is_seen = self.frozen.iter().any(|frozen| !frozen.values.is_empty());
        self.tally.add("entries cleared under a snapshot", if is_seen { count } else { 0 });
        self.tally.add("entries cleared under a hook", self.mirror.as_ref().map_or(0, |_| count));
    }

    /// To the snapshots that are open, a new collection is empty.
    fn start_afresh(&mut self, real: Collection<K, V, O>) -> Collection<K, V, O> {
        self.frozen.iter_mut().chain([&mut self.model]).for_each(|it| _ = it.remove_if(|_| true));
        (self.expired, self.mirror) = (BTreeSet::new(), None);
        std::mem::replace(&mut self.real, real)
    }

    fn compare_mirror(&self) {
        self.mirror.iter().for_each(|it| it.compare::<K, V>(&self.model.values, &self.expired));
    }
}

fn lend<T: ?Sized>(owned: &Option<impl Borrow<T>>) -> Option<&T> {
    owned.as_ref().map(Borrow::borrow)
}

fn compare<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Ranges>(
    real: &Collection<K, V, O>,
    snapshot: Option<&Snapshot>,
    model: &Contents<K, V>,
) {
    let (len, scan) = match snapshot {
        Some(snapshot) => (snapshot.len(real).unwrap(), snapshot.iter(real)),
        None => (real.len(), real.iter()),
    };
    assert_eq!(len, model.values.len(), "{real:?}");
    let entries = sorted(scan);
    assert!(entries.iter().map(|(key, value)| (key, value)).eq(&model.values));
    for key in model.values.keys().step_by(1 + len / 16) {
        compare_time_left(real, snapshot, model, key);
    }
}

fn compare_time_left<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Ranges>(
    real: &Collection<K, V, O>,
    snapshot: Option<&Snapshot>,
    model: &Contents<K, V>,
    key: &K::Owned,
) {
    let left = match snapshot {
        Some(snapshot) => snapshot.time_left(real, key.borrow()),
        None => real.time_left(key.borrow()),
    };
    assert_eq!(left.unwrap(), model.time_left(&model.get(key)), "{key:?} of {real:?}");
}

impl<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Ranges> Subject for Twin<K, V, O> {
    fn name(&self) -> &str {
        &self.name
    }

    fn write(&mut self, write: &Write) {
        let real = self.real.clone();
        match *write {
            Write::Change(key, change) => self.change(key, change),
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
                if inserted {
                    self.set(key, Some(new));
                }
            }
            Write::Update(key, new) => {
                // This alone keeps the deadline.
                let deadline = self.model.get(&K::key(key)).map_or(NEVER, |(_, deadline)| deadline);
                let old = self.model.set(K::key(key), new.map(|new| (V::value(new), deadline)));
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
                let pairs = keys.clone().chain(keys.clone().take(3)).zip(first..);
                real.put_many(pairs.clone().map(|(key, new)| (K::key(key), V::value(new))))
                    .unwrap();
                pairs.for_each(|(key, new)| self.apply(key, Change::Set(Some(new))));
            }
            Write::PutManyFor(ref keys, first, ref times) => {
                let mut batch = Batch::new();
                for ((key, new), &left) in keys.clone().zip(first..).zip(times.iter().cycle()) {
                    self.add(&mut batch, &Clause::PutFor(key, new, left));
                    self.apply(key, Change::PutFor(new, left));
                }
                self.engine.commit(batch).unwrap();
            }
            Write::DeleteEach(ref numbers) => {
                let keys: Vec<_> = numbers.clone().map(K::key).collect();
                let deletions = keys.iter().map(|key| real.delete_async(key.borrow()));
                futures::executor::block_on(futures::future::try_join_all(deletions)).unwrap();
                numbers.clone().for_each(|key| drop(self.set(key, None)));
            }
            Write::DeleteMany(ref keys) => {
                real.delete_many(keys.clone().map(K::key)).unwrap();
                let count = keys.clone().filter_map(|key| self.set(key, None)).count();
                self.tally.add("entries removed by delete_many", count);
            }
            Write::DeleteRange((start, end)) => {
                let bounds = (start.map(K::key), end.map(K::key));
                if O::delete(&real, bounds.clone()) {
                    let count = self.model.remove_if(|key| bounds.contains(key));
                    self.tally.add("entries removed by delete_range", count);
                }
            }
            Write::Clear => self.clear(),
        }
    }

    fn read(&self, read: &Read, view: View<'_>) {
        let (real, model, snapshot) = (&self.real, self.model(view), view.map(|(_, it)| it));
        match read {
            Read::Get(key) => {
                let owned = K::key(*key);
                let (key, expected) = (owned.borrow(), model.values.get::<K::Owned>(&owned));
                let (value, is_there) = match snapshot {
                    Some(snapshot) => (snapshot.get(real, key), snapshot.contains(real, key)),
                    None => (real.get(key), real.contains(key)),
                };
                assert!(value.unwrap().as_ref() == expected);
                assert_eq!(is_there.unwrap(), expected.is_some());
                compare_time_left(real, snapshot, model, &owned);
            }
            Read::GetMany(keys) => {
                let keys = keys.iter().copied().map(K::key);
                let values = match snapshot {
                    Some(snapshot) => snapshot.get_many(real, keys.clone()),
                    None => real.get_many(keys.clone()),
                };
                let expected = keys.map(|key| model.values.get::<K::Owned>(&key).cloned());
                assert!(expected.eq(values.unwrap()));
            }
            Read::Everything => self.compare(view),
            Read::Scan((start, end), ends) => {
                O::check(
                    real,
                    &model.values,
                    snapshot,
                    (start.map(K::key), end.map(K::key)),
                    *ends,
                );
            }
        }
    }

    fn compare(&self, view: View<'_>) {
        compare(&self.real, view.map(|(_, snapshot)| snapshot), self.model(view));
        if view.is_none() {
            self.compare_mirror();
        }
    }

    fn compare_copy(&self, copy: &Engine, now: Duration) {
        let mut model = self.model.clone();
        model.set_time(now);
        compare(&Self::open(copy, &self.name, model.is_expiring), None, &model);
    }

    fn add(&self, batch: &mut Batch, clause: &Clause) -> Option<bool> {
        match *clause {
            Clause::PutFor(key, new, left) if self.model.is_expiring => {
                batch.put_for(&self.real, K::key(key).borrow(), V::value(new).borrow(), left)
            }
            Clause::Set(key, Some(new)) | Clause::PutFor(key, new, _) => {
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
        let (real, is_expiring, mut written) =
            (&self.real, self.model.is_expiring, BTreeMap::new());
        let take = |written: &mut BTreeMap<K::Owned, _>, key| {
            let key = K::key(key);
            written.remove::<K::Owned>(&key).unwrap_or_else(|| self.model.get(&key))
        };
        for access in earlier {
            if let Access::Change(key, change) = *access {
                let new = self.model.changed(take(&mut written, key), change);
                written.insert(K::key(key), new);
            }
        }
        match *access {
            Access::Change(key, Change::PutFor(new, left)) if is_expiring => {
                tx.put_for(real, K::key(key).borrow(), V::value(new).borrow(), left)
            }
            Access::Change(key, Change::Set(Some(new)) | Change::PutFor(new, _)) => {
                tx.put(real, K::key(key).borrow(), V::value(new).borrow())
            }
            Access::Change(key, Change::Set(None)) => tx.delete(real, K::key(key).borrow()),
            Access::Change(key, Change::SetTimeLeft(left)) if is_expiring => {
                let was_there = tx.set_time_left(real, K::key(key).borrow(), left)?;
                assert_eq!(was_there, take(&mut written, key).is_some());
                Ok(())
            }
            Access::Get(number) | Access::Change(number, Change::SetTimeLeft(_)) => {
                let (key, expected) = (K::key(number), take(&mut written, number));
                assert_eq!(tx.contains(real, key.borrow())?, expected.is_some());
                assert_eq!(tx.time_left(real, key.borrow())?, self.model.time_left(&expected));
                assert!(tx.get(real, key.borrow())? == expected.map(|(value, _)| value));
                Ok(())
            }
            Access::Scan((start, end), ends, count) => {
                let (bounds, mut model) =
                    ((start.map(K::key), end.map(K::key)), self.model.clone());
                written.into_iter().for_each(|(key, entry)| drop(model.set(key, entry)));
                O::check_in(tx, real, model.values, bounds, (ends, count))
            }
        }
    }

    fn apply(&mut self, key: u64, change: Change) {
        let key = K::key(key);
        let old = self.model.get(&key);
        let has_expired = old.is_none() && self.expired.contains::<K::Owned>(&key);
        self.tally.add("writes to a key that had expired", has_expired.into());
        match change {
            Change::SetTimeLeft(_) if self.model.is_expiring => {
                self.tally.add("deadlines changed by set_time_left", old.is_some().into());
            }
            Change::PutFor(_, Duration::ZERO) if self.model.is_expiring => {
                self.expired.insert(key.clone());
            }
            _ => {}
        }
        self.model.set(key, self.model.changed(old, change));
    }

    fn set_time(&mut self, now: Duration) {
        let keys = self.model.set_time(now);
        let count = keys.len();
        self.tally
            .add("entries that expired under a snapshot", self.frozen.first().map_or(0, |_| count));
        self.tally
            .add("entries that expired under a hook", self.mirror.as_ref().map_or(0, |_| count));
        self.expired.extend(keys);
    }

    fn note_sweep(&mut self) {
        self.expired.clear();
        self.compare_mirror();
    }

    fn hook(&mut self) {
        self.compare_mirror();
        self.mirror.get_or_insert_with(|| Mirror::new(&self.real));
    }

    fn freeze(&mut self) {
        self.frozen.push(self.model.clone());
    }

    fn thaw(&mut self, snapshot: usize) {
        self.frozen.remove(snapshot);
    }

    fn attach(&mut self, engine: &Engine) {
        self.real = Self::open(engine, &self.name, self.model.is_expiring);
        (self.engine, self.mirror) = (engine.clone(), None);
    }

    fn recreate(&mut self, engine: &Engine) {
        engine.drop_collection(&self.name).unwrap();
        self.start_afresh(Self::open(engine, &self.name, self.model.is_expiring));
    }

    /// It goes back and forth between two names.
    fn rename(&mut self, engine: &Engine) {
        let name = self.name.strip_prefix("renamed ");
        let name = name.map_or_else(|| format!("renamed {}", self.name), Into::into);
        engine.rename_collection(&self.name, &name).unwrap();
        assert_eq!(self.real.info().name, name);
        self.name = name;
        self.tally.add("renames", 1);
    }

    fn replace(&mut self, engine: &Engine, fill: &Write) {
        self.compare_mirror();
        let old = self.start_afresh(Self::open(engine, "next", self.model.is_expiring));
        self.write(fill);
        assert_fails!(engine.rename_collection("next", &self.name), Error::CollectionExists(_));
        engine.replace_collection("next", &self.name).unwrap();
        assert_fails!(old.get(K::key(0).borrow()), Error::NoSuchCollection(_));
        self.tally.add("replacements", 1);
    }
}
