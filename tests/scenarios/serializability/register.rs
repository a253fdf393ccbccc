//! One key of one collection, behind a face that is the same for every kind of collection.

use std::borrow::Borrow;

use futures::FutureExt;
use pinslot::{Batch, Collection, Order, Result, Snapshot, Transaction};

use super::model::Content;
use crate::support::{SampleKey, SampleValue};

pub trait Register: Sync {
    fn get(&self) -> Content;
    fn get_many(&self) -> Content;
    fn contains(&self) -> bool;
    fn get_in(&self, snapshot: &Snapshot) -> Content;
    /// A `put` or a `delete`.
    fn set(&self, new: Content);
    /// Polls the same once and drops it. Returns whether it had finished.
    fn set_and_drop(&self, new: Content) -> bool;
    /// A `swap` or a `take`.
    fn swap(&self, new: Content) -> Content;
    fn compare_and_swap(&self, expected: Content, new: Content) -> bool;
    fn require_in(&self, batch: &mut Batch, expected: Content);
    fn set_in(&self, batch: &mut Batch, new: Content);
    fn read(&self, tx: &Transaction) -> Result<Content>;
    fn write(&self, tx: &mut Transaction, new: Content) -> Result<()>;
}

pub struct KeyOf<'a, K: SampleKey + ?Sized, V: ?Sized, O>(
    pub &'a Collection<K, V, O>,
    pub K::Owned,
);

impl<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Order> Register for KeyOf<'_, K, V, O> {
    fn get(&self) -> Content {
        self.0.get(self.1.borrow()).unwrap().as_ref().map(V::stamp)
    }

    fn get_many(&self) -> Content {
        let key: &K = self.1.borrow();
        self.0.get_many([key]).unwrap()[0].as_ref().map(V::stamp)
    }

    fn contains(&self) -> bool {
        self.0.contains(self.1.borrow()).unwrap()
    }

    fn get_in(&self, snapshot: &Snapshot) -> Content {
        snapshot.get(self.0, self.1.borrow()).unwrap().as_ref().map(V::stamp)
    }

    fn set(&self, new: Content) {
        match new.map(V::value) {
            Some(value) => self.0.put(self.1.borrow(), value.borrow()).unwrap(),
            None => self.0.delete(self.1.borrow()).unwrap(),
        }
    }

    fn set_and_drop(&self, new: Content) -> bool {
        let finished = match new.map(V::value) {
            Some(value) => self.0.put_async(self.1.borrow(), value.borrow()).now_or_never(),
            None => self.0.delete_async(self.1.borrow()).now_or_never(),
        };
        finished.transpose().unwrap().is_some()
    }

    fn swap(&self, new: Content) -> Content {
        let old = match new.map(V::value) {
            Some(value) => self.0.swap(self.1.borrow(), value.borrow()),
            None => self.0.take(self.1.borrow()),
        };
        old.unwrap().as_ref().map(V::stamp)
    }

    fn compare_and_swap(&self, expected: Content, new: Content) -> bool {
        let values = [expected, new].map(|content| content.map(V::value));
        let [expected, new] = values.each_ref().map(|value| value.as_ref().map(Borrow::borrow));
        self.0.compare_and_swap(self.1.borrow(), expected, new).unwrap()
    }

    fn require_in(&self, batch: &mut Batch, expected: Content) {
        batch.require(self.0, self.1.borrow(), expected.map(V::value).as_ref().map(Borrow::borrow));
    }

    fn set_in(&self, batch: &mut Batch, new: Content) {
        match new.map(V::value) {
            Some(value) => batch.put(self.0, self.1.borrow(), value.borrow()),
            None => batch.delete(self.0, self.1.borrow()),
        };
    }

    fn read(&self, tx: &Transaction) -> Result<Content> {
        Ok(tx.get(self.0, self.1.borrow())?.as_ref().map(V::stamp))
    }

    fn write(&self, tx: &mut Transaction, new: Content) -> Result<()> {
        match new.map(V::value) {
            Some(value) => tx.put(self.0, self.1.borrow(), value.borrow()),
            None => tx.delete(self.0, self.1.borrow()),
        }
    }
}
