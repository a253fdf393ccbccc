//! What an owner has done to its collection, and so what that may hold after a crash.
//!
//! On each shard it has to hold a prefix of the steps, with all that were promised and no step cut
//! in two, less the entries whose deadlines have come. That is exact: an entry that is missing
//! before its deadline fails the check. Seeing that an entry has expired counts as a step that
//! deletes it, so one that comes back fails too.

use std::collections::BTreeMap;

use crate::format::routing::Router;
use crate::ids::Time;
use crate::simulation::model::{Key, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub value: Value,
    pub deadline: Time,
}

pub type Contents = BTreeMap<u8, Entry>;
pub type Write = (u8, Option<Entry>);

pub fn key_bytes(key: u8, is_fixed: bool) -> Vec<u8> {
    Key { collection: 0, writer: 0, number: key }.bytes(is_fixed)
}

#[derive(Clone, Debug)]
pub struct History {
    /// Each key's shard.
    shards: Vec<usize>,
    /// What no crash may take back.
    base: Contents,
    /// Entries that had expired when the store was opened. Until that is durable, they can be back.
    hidden: Vec<(u8, Entry)>,
    /// The steps since, each of which is all or nothing.
    steps: Vec<Vec<Write>>,
    /// Of a call that is not atomic and has failed: each may be there, or not.
    strays: Vec<Write>,
    /// What the owner's reads have to see, if it has not expired.
    pub current: Contents,
}

fn apply(contents: &mut Contents, writes: &[Write]) {
    for &(key, entry) in writes {
        match entry {
            Some(entry) => contents.insert(key, entry),
            None => contents.remove(&key),
        };
    }
}

impl History {
    pub fn new(key_count: u8, is_fixed: bool, shard_count: u8) -> Self {
        let router = Router { shard_count, prefix_bits: 0 };
        let shards = (0..key_count).map(|key| router.shard_of(&key_bytes(key, is_fixed)).index());
        let (base, hidden, steps, strays, current) = Default::default();
        Self { shards: shards.collect(), base, hidden, steps, strays, current }
    }

    pub fn keys(&self) -> std::ops::Range<u8> {
        0..self.shards.len() as u8
    }

    /// From now on these writes may be in the store. Returns where they start among the steps.
    pub fn begin(&mut self, writes: &[Write], is_atomic: bool) -> usize {
        let (start, size) = (self.steps.len(), if is_atomic { writes.len().max(1) } else { 1 });
        self.steps.extend(writes.chunks(size).map(Vec::from));
        start
    }

    pub fn acknowledge(&mut self, start: usize) {
        self.steps[start..].iter().for_each(|step| apply(&mut self.current, step));
    }

    /// They were refused, and must never appear.
    pub fn retract(&mut self, start: usize) {
        self.steps.truncate(start);
    }

    /// Some of them were refused. The owner has to stop here.
    pub fn scatter(&mut self, start: usize) {
        self.strays.extend(self.steps.drain(start..).flatten());
    }

    /// Everything so far is durable.
    pub fn promise_all(&mut self) {
        for step in self.steps.drain(..) {
            apply(&mut self.base, &step);
            self.hidden.retain(|(key, _)| step.iter().all(|(written, _)| written != key));
        }
    }

    pub fn hidden_keys(&self) -> Vec<u8> {
        self.hidden.iter().map(|&(key, _)| key).collect()
    }

    /// Whether a store that was recovered at `now` may hold `found`.
    pub fn allows(&self, found: &Contents, now: Time) -> bool {
        let shard_count = self.shards.iter().max().map_or(0, |last| last + 1);
        let fitting = |shard| self.fitting_prefixes(shard, found, now);
        self.can_cut(&Vec::from_iter((0..shard_count).map(fitting)), &mut Vec::new())
    }

    /// The numbers of steps after which `shard` holds its part of `found`.
    fn fitting_prefixes(&self, shard: usize, found: &Contents, now: Time) -> Vec<usize> {
        let (mut contents, mut hidden, mut lengths) =
            (self.base.clone(), self.hidden.clone(), vec![]);
        let live = |entry: Option<Entry>| entry.filter(|entry| entry.deadline > now);
        for length in 0..=self.steps.len() {
            let agrees = |key: u8| {
                let found = found.get(&key).copied();
                found == live(contents.get(&key).copied())
                    || found.is_some_and(|found| hidden.contains(&(key, found)))
                    || self
                        .strays
                        .iter()
                        .any(|&(stray, entry)| (stray, live(entry)) == (key, found))
            };
            let mut keys = self.keys().filter(|&key| self.shards[usize::from(key)] == shard);
            lengths.extend(keys.all(agrees).then_some(length));
            if let Some(step) = self.steps.get(length) {
                apply(&mut contents, step);
                hidden.retain(|(key, _)| step.iter().all(|(written, _)| written != key));
            }
        }
        lengths
    }

    /// Whether each further shard has a prefix that parts no step from those `chosen` so far.
    fn can_cut(&self, prefixes: &[Vec<usize>], chosen: &mut Vec<usize>) -> bool {
        let shard = chosen.len();
        let Some(lengths) = prefixes.get(shard) else { return true };
        let touches = |step: &[Write], shard| {
            step.iter().any(|&(key, _)| self.shards[usize::from(key)] == shard)
        };
        lengths.iter().any(|&length| {
            let parts_a_step = chosen.iter().enumerate().any(|(other, &theirs)| {
                let between = &self.steps[length.min(theirs)..length.max(theirs)];
                between.iter().any(|step| touches(step, shard) && touches(step, other))
            });
            chosen.push(length);
            let fits = !parts_a_step && self.can_cut(prefixes, chosen);
            chosen.pop();
            fits
        })
    }

    /// Starts again from what a recovery at `now` has made permanent.
    pub fn reset(&mut self, found: Contents, now: Time) {
        let writes = self.steps.drain(..).flatten().chain(self.strays.drain(..));
        self.hidden
            .extend(writes.filter_map(|(key, entry)| Some((key, entry?))).chain(self.base.clone()));
        self.hidden.retain(|(key, entry)| entry.deadline <= now && !found.contains_key(key));
        (self.base, self.current) = (found.clone(), found);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(deadline: u64) -> Entry {
        Entry { value: Value { serial: 0, size: 4 }, deadline: Time(deadline) }
    }

    /// Even keys are on one shard and odd keys on another. The first two expire at time 10.
    fn history() -> History {
        let mut history = History { shards: vec![0, 1, 0, 1], ..History::new(0, true, 1) };
        history.begin(&[(0, Some(entry(10))), (1, Some(entry(10)))], false);
        history.promise_all();
        history
    }

    fn allows(history: &History, present: &[u8], now: u64) -> bool {
        history.allows(&present.iter().map(|&key| (key, entry(10))).collect(), Time(now))
    }

    #[test]
    fn the_model_allows_a_clear_only_whole_and_in_its_place() {
        let mut history = history();
        history.begin(&[(2, Some(entry(10)))], true);
        history.begin(&[(0, None), (1, None), (2, None), (3, None)], true);
        history.begin(&[(3, Some(entry(10)))], true);
        for allowed in [&[0, 1][..], &[0, 1, 2], &[], &[3]] {
            assert!(allows(&history, allowed, 0), "{allowed:?}");
        }
        for forbidden in [&[0][..], &[1], &[2], &[0, 2, 3], &[0, 1, 2, 3]] {
            assert!(!allows(&history, forbidden, 0), "{forbidden:?}");
        }
    }

    #[test]
    fn the_model_lets_an_entry_go_only_at_its_deadline_and_return_only_if_unseen() {
        let mut history = history();
        assert!(allows(&history, &[0, 1], 9) && !allows(&history, &[0], 9));
        assert!(allows(&history, &[], 10) && !allows(&history, &[0], 10));
        history.reset(Contents::new(), Time(10));
        assert!(allows(&history, &[0, 1], 9));
        history.begin(&[(1, None)], true);
        history.promise_all();
        assert!(allows(&history, &[0], 9) && !allows(&history, &[0, 1], 9));
    }
}
