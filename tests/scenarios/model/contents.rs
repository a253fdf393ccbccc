//! What a collection should hold at one moment.

use std::collections::BTreeMap;
use std::time::Duration;

use super::program::Change;
use crate::support::*;

pub type Values<K, V> = BTreeMap<<K as pinslot::Key>::Owned, <V as pinslot::Value>::Owned>;

/// A value and its deadline.
pub type Entry<V> = (<V as pinslot::Value>::Owned, Duration);

pub const NEVER: Duration = Duration::MAX;

/// It holds no entry whose deadline has come.
pub struct Contents<K: SampleKey + ?Sized, V: SampleValue + ?Sized> {
    pub values: Values<K, V>,
    /// Of those entries that will expire.
    deadlines: BTreeMap<K::Owned, Duration>,
    pub is_expiring: bool,
    now: Duration,
}

impl<K: SampleKey + ?Sized, V: SampleValue + ?Sized> Clone for Contents<K, V> {
    fn clone(&self) -> Self {
        Self { values: self.values.clone(), deadlines: self.deadlines.clone(), ..*self }
    }
}

impl<K: SampleKey + ?Sized, V: SampleValue + ?Sized> Contents<K, V> {
    pub fn new(is_expiring: bool) -> Self {
        Self {
            values: BTreeMap::new(),
            deadlines: BTreeMap::new(),
            is_expiring,
            now: Duration::ZERO,
        }
    }

    pub fn get(&self, key: &K::Owned) -> Option<Entry<V>> {
        let deadline = self.deadlines.get::<K::Owned>(key).copied().unwrap_or(NEVER);
        self.values.get::<K::Owned>(key).map(|value| (value.clone(), deadline))
    }

    pub fn time_left(&self, entry: &Option<Entry<V>>) -> Option<Duration> {
        entry
            .as_ref()
            .map(|&(_, deadline)| if deadline == NEVER { NEVER } else { deadline - self.now })
    }

    /// What `change` makes of a key's entry.
    pub fn changed(&self, old: Option<Entry<V>>, change: Change) -> Option<Entry<V>> {
        let (value, left) = match change {
            Change::Set(new) => (V::value(new?), NEVER),
            Change::PutFor(new, left) => (V::value(new), left),
            Change::SetTimeLeft(left) => (old?.0, left),
        };
        let deadline = if self.is_expiring { self.now.saturating_add(left) } else { NEVER };
        (deadline > self.now).then_some((value, deadline))
    }

    /// Returns the value before.
    pub fn set(&mut self, key: K::Owned, entry: Option<Entry<V>>) -> Option<V::Owned> {
        self.deadlines.remove::<K::Owned>(&key);
        let Some((value, deadline)) = entry else { return self.values.remove::<K::Owned>(&key) };
        self.deadlines.extend((deadline < NEVER).then(|| (key.clone(), deadline)));
        self.values.insert(key, value)
    }

    /// Returns how many there were.
    pub fn remove_if(&mut self, is_doomed: impl Fn(&K::Owned) -> bool) -> usize {
        self.deadlines.retain(|key, _| !is_doomed(key));
        self.values.extract_if(.., |key, _| is_doomed(key)).count()
    }

    /// Returns the keys that expire.
    pub fn set_time(&mut self, now: Duration) -> Vec<K::Owned> {
        self.now = now;
        let expired = self.deadlines.extract_if(.., |_, deadline| *deadline <= now);
        let keys: Vec<_> = expired.map(|(key, _)| key).collect();
        keys.iter().for_each(|key| drop(self.values.remove::<K::Owned>(key)));
        keys
    }
}
