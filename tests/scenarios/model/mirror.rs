//! A copy of a collection that is kept by a hook alone.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use pinslot::{Collection, Existing, Hook, Order};

use super::contents::Values;
use crate::support::*;

/// Keys and values are held as they are stored.
pub struct Mirror {
    hook: Hook,
    values: Arc<Mutex<BTreeMap<Vec<u8>, Vec<u8>>>>,
}

fn stored<K: SampleKey + ?Sized>(key: &K) -> Vec<u8> {
    key.encode_key().as_ref().to_vec()
}

impl Mirror {
    pub fn new<K: SampleKey + ?Sized, V: SampleValue + ?Sized, O: Order>(
        of: &Collection<K, V, O>,
    ) -> Self {
        let values = Arc::new(Mutex::new(BTreeMap::new()));
        let shared = Arc::clone(&values);
        let follow = move |key: &K, old: Option<&V>, new: Option<&V>| {
            let held = match new {
                Some(new) => shared.lock().unwrap().insert(stored(key), new.as_ref().to_vec()),
                None => shared.lock().unwrap().remove(&stored(key)),
            };
            assert!(old.is_some() || new.is_some(), "a hook heard of no change");
            assert!(held.as_deref() == old.map(V::as_ref), "a hook's old value is not the last");
        };
        Self { hook: of.hook(Existing::Replay, follow).unwrap(), values }
    }

    /// It may also hold keys that have `expired`, since a hook hears of that only at their removal.
    pub fn compare<K: SampleKey + ?Sized, V: SampleValue + ?Sized>(
        &self,
        expected: &Values<K, V>,
        expired: &BTreeSet<K::Owned>,
    ) {
        self.hook.wait().unwrap();
        let mut values = self.values.lock().unwrap().clone();
        for (key, value) in expected {
            let heard = values.remove(&stored::<K>(key.borrow()));
            assert!(heard.as_deref() == Some(value.as_ref()), "a hook missed a write to {key:?}");
        }
        expired.iter().for_each(|key| drop(values.remove(&stored::<K>(key.borrow()))));
        assert_eq!(values.len(), 0, "a hook missed removals");
    }
}
