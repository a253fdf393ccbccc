//! The reference model: what each writer has done, and so what a store may hold after a crash.
//!
//! Each writer has keys of its own and does one thing at a time, which gives its writes a known
//! order, and every value is unique. A recovered store is right if, for each writer, it holds a
//! prefix of that writer's writes on every shard, such that no promised write is left out and no
//! batch is cut in two.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub collection: usize,
    pub writer: u8,
    pub number: u8,
}

impl Key {
    /// Bytes that sort as the key does. Variable ones come in many lengths.
    pub fn bytes(self, is_fixed: bool) -> Vec<u8> {
        let mut bytes = vec![self.writer, self.number];
        bytes.resize(if is_fixed { 8 } else { 2 + usize::from(self.number).pow(2) % 23 }, 0);
        bytes
    }

    pub fn from_bytes(collection: usize, bytes: &[u8]) -> Self {
        Self { collection, writer: bytes[0], number: bytes[1] }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value {
    pub serial: u32,
    pub size: usize,
}

impl Value {
    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = self.serial.to_le_bytes().repeat(self.size.div_ceil(4));
        bytes.truncate(self.size);
        bytes
    }

    #[track_caller]
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let serial = u32::from_le_bytes(*bytes.first_chunk().expect("a value has its serial"));
        assert!(bytes[4..] == bytes[..bytes.len() - 4], "value {serial} is torn");
        Self { serial, size: bytes.len() }
    }
}

pub type Contents = BTreeMap<Key, Value>;

#[derive(Clone, Debug)]
pub struct Write {
    pub key: Key,
    pub value: Option<Value>,
    pub shard: usize,
}

#[derive(Clone, Debug)]
struct Logged {
    write: Write,
    /// Writes with the same number are all or nothing.
    atom: usize,
    /// No crash may take it back.
    promised: bool,
}

#[derive(Clone, Default)]
pub struct History {
    /// What the last recovery found.
    base: Contents,
    log: Vec<Logged>,
    /// Of a `put_many` that was refused in part: each may be there, or not.
    strays: Vec<Write>,
    /// What the writer's own reads have to see.
    pub current: Contents,
}

fn apply(contents: &mut Contents, write: &Write) {
    match write.value {
        Some(value) => contents.insert(write.key, value),
        None => contents.remove(&write.key),
    };
}

impl History {
    /// From now on these writes may be in the store. Returns where they start in the log.
    pub fn begin(&mut self, writes: &[Write], atomic: bool) -> usize {
        let start = self.log.len();
        let atom = |at| if atomic { start } else { start + at };
        let logged = writes.iter().enumerate().map(|(at, write)| Logged {
            write: write.clone(),
            atom: atom(at),
            promised: false,
        });
        self.log.extend(logged);
        start
    }

    pub fn acknowledge(&mut self, start: usize) {
        self.log[start..].iter().for_each(|logged| apply(&mut self.current, &logged.write));
    }

    /// They were refused, and must never appear.
    pub fn retract(&mut self, start: usize) {
        self.log.truncate(start);
    }

    /// Some of them were refused. The writer has to stop here.
    pub fn scatter(&mut self, start: usize) {
        self.strays.extend(self.log.drain(start..).map(|logged| logged.write));
    }

    fn is_stray(&self, key: Key, value: Option<&Value>) -> bool {
        self.strays.iter().any(|write| (write.key, write.value.as_ref()) == (key, value))
    }

    /// Everything so far is durable.
    pub fn promise_all(&mut self) {
        self.log.iter_mut().for_each(|logged| logged.promised = true);
    }

    /// Somebody has seen this value.
    pub fn promise_value(&mut self, key: Key, value: Value) {
        let is_stray = self.is_stray(key, Some(&value));
        match self
            .log
            .iter_mut()
            .find(|logged| (logged.write.key, logged.write.value) == (key, Some(value)))
        {
            Some(logged) => logged.promised = true,
            None if is_stray => {}
            None => assert_eq!(self.base.get(&key), Some(&value), "nobody wrote this to {key:?}"),
        }
    }

    /// Panics unless `found`, the writer's part of a recovered store, is allowed.
    pub fn check(&self, found: &Contents, shard_of: impl Fn(Key) -> usize, shard_count: usize) {
        // For each way to cut the shards so far: the atoms that it keeps, and those that it drops.
        let mut cuts = vec![(BTreeSet::new(), BTreeSet::new())];
        for shard in 0..shard_count {
            let part = |all: &Contents| -> Contents {
                all.iter()
                    .filter(|(key, _)| shard_of(**key) == shard)
                    .map(|(k, v)| (*k, *v))
                    .collect()
            };
            let log: Vec<_> =
                self.log.iter().filter(|logged| logged.write.shard == shard).collect();
            let promised = log.iter().rposition(|logged| logged.promised).map_or(0, |at| at + 1);
            let (mut contents, found, mut extended) = (part(&self.base), part(found), Vec::new());
            let mut fits_shard = false;
            for length in 0..=log.len() {
                let agrees = |key| {
                    contents.get(key) == found.get(key) || self.is_stray(*key, found.get(key))
                };
                if length >= promised && contents.keys().chain(found.keys()).all(agrees) {
                    fits_shard = true;
                    for (mut kept, mut dropped) in cuts.iter().cloned() {
                        kept.extend(log[..length].iter().map(|logged| logged.atom));
                        dropped.extend(log[length..].iter().map(|logged| logged.atom));
                        extended.extend(kept.is_disjoint(&dropped).then_some((kept, dropped)));
                    }
                }
                log.get(length).inspect(|logged| apply(&mut contents, &logged.write));
            }
            let keys: BTreeSet<_> = contents.keys().chain(found.keys()).collect();
            let differences: Vec<_> = keys
                .into_iter()
                .map(|key| (key, contents.get(key), found.get(key)))
                .filter(|d| d.1 != d.2)
                .collect();
            assert!(
                fits_shard,
                "shard {shard} holds no prefix with all that was promised; \
                 (key, last written, found): {differences:?}"
            );
            assert!(
                !extended.is_empty(),
                "a batch is there in part; (key, last written, found): {differences:?}"
            );
            cuts = extended;
        }
    }

    /// Starts again from what a recovery has made permanent.
    pub fn reset(&mut self, found: Contents) {
        *self = Self { base: found.clone(), current: found, ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(number: u8) -> Write {
        let value = Some(Value { serial: number.into(), size: 4 });
        Write {
            key: Key { collection: 0, writer: 0, number },
            value,
            shard: usize::from(number % 2),
        }
    }

    fn allows(history: &History, present: &[u8]) -> bool {
        let found = present.iter().map(|&n| (write(n).key, write(n).value.unwrap())).collect();
        std::panic::catch_unwind(|| history.check(&found, |key| usize::from(key.number % 2), 2))
            .is_ok()
    }

    #[test]
    fn the_model_allows_only_whole_promised_prefixes() {
        let mut history = History::default();
        history.begin(&[write(0)], false);
        history.promise_all();
        history.begin(&[write(2), write(3)], true);
        history.begin(&[write(4)], false);
        for allowed in [&[0][..], &[0, 2, 3], &[0, 2, 3, 4]] {
            assert!(allows(&history, allowed), "{allowed:?}");
        }
        for forbidden in [&[][..], &[0, 2], &[0, 3], &[0, 4], &[0, 6]] {
            assert!(!allows(&history, forbidden), "{forbidden:?}");
        }
    }
}
