//! An owner's reads, each of which it checks.

use std::collections::BTreeMap;

use super::history::{Contents, Entry};
use super::owner::{Owner, Remembered, Span};
use crate::simulation::model::{Key, Value};
use crate::{Result, Snapshot};

impl Owner {
    #[track_caller]
    fn judge_value(&self, key: u8, entry: Option<Entry>, found: Option<Value>, span: Span) {
        assert!(found.is_none() || found == entry.map(|it| it.value), "key {key} holds {found:?}");
        self.judge(key, entry, found.is_some(), span);
    }

    pub async fn get(&mut self) -> Result<()> {
        let keys: Vec<_> = (0..self.random.usize(1..4)).map(|_| self.random_key()).collect();
        let (first, entries) =
            (self.around.now(), Vec::from_iter(keys.iter().map(|&key| self.current(key))));
        let values = match keys[..] {
            [key] => vec![self.map.get_async(&self.key_bytes(key)).await?],
            _ => self.map.get_many_async(keys.iter().map(|&key| self.key_bytes(key))).await?,
        };
        for ((key, entry), value) in keys.into_iter().zip(entries).zip(values) {
            let found = value.map(|bytes| Value::from_bytes(&bytes));
            self.judge_value(key, entry, found, (first, self.around.now()));
        }
        Ok(())
    }

    pub async fn time_left(&mut self) -> Result<()> {
        let (key, first) = (self.random_key(), self.around.now());
        let left = self.map.time_left_async(&self.key_bytes(key)).await?;
        let (entry, last) = (self.current(key), self.around.now());
        if let (Some(left), Some(Entry { deadline, .. })) = (left, entry) {
            assert!((last.until(deadline)..=first.until(deadline)).contains(&left), "{left:?}");
        }
        self.judge(key, entry, left.is_some(), (first, last));
        Ok(())
    }

    pub async fn values(&self, snapshot: Option<&Snapshot>) -> Result<BTreeMap<u8, Value>> {
        let mut entries = snapshot.map_or_else(|| self.map.iter(), |it| it.iter(&self.map));
        let mut values = BTreeMap::new();
        while let Some((key, value)) = entries.next_async().await.transpose()? {
            let key = Key::from_bytes(0, &key).number;
            assert_eq!(
                values.insert(key, Value::from_bytes(&value)),
                None,
                "key {key} is there twice"
            );
        }
        if let Some(snapshot) = snapshot {
            assert_eq!(snapshot.len(&self.map)?, values.len());
        }
        Ok(values)
    }

    fn judge_all(&self, expected: &Contents, found: &BTreeMap<u8, Value>, span: Span) {
        // A failed shard shows the writes that it could not apply only to point reads.
        if !self.around.has_failed() {
            let keys = self.record().history.keys();
            keys.for_each(|key| {
                self.judge_value(key, expected.get(&key).copied(), found.get(&key).copied(), span)
            });
        }
    }

    pub async fn scan(&mut self) -> Result<()> {
        let (first, expected) = (self.around.now(), self.record().history.current.clone());
        let len = self.map.len_async().await;
        let live_at = |time| expected.values().filter(|entry| entry.deadline > time).count();
        let lens = live_at(self.around.now())..=live_at(first);
        assert!(lens.contains(&len) || !self.around.is_sound(), "{len} is not in {lens:?}");
        let found = self.values(None).await?;
        self.judge_all(&expected, &found, (first, self.around.now()));
        Ok(())
    }

    /// Takes one, or checks one and perhaps lets it go.
    pub async fn snapshot(&mut self) -> Result<()> {
        let at = self.random.usize(..2);
        if at >= self.remembered.len() {
            let (first, contents) = (self.around.now(), self.record().history.current.clone());
            let snapshot = self.around.engine.snapshot_async().await?;
            let taken = (first, self.around.now());
            self.remembered.push(Remembered { snapshot, contents, taken, cleared_at: None });
            return Ok(());
        }
        let remembered = self.remembered.remove(at);
        let Remembered { snapshot, contents, taken, cleared_at } = &remembered;
        let checkpoints = self.around.checkpoints();
        let found = self.values(Some(snapshot)).await?;
        self.judge_all(contents, &found, *taken);
        for key in contents.keys().copied().chain([self.random_key()]) {
            let value = snapshot.get_async(&self.map, &self.key_bytes(key)).await?;
            assert_eq!(value.map(|bytes| Value::from_bytes(&bytes)), found.get(&key).copied());
        }
        let is_across = !found.is_empty() && cleared_at.is_some_and(|at| at < checkpoints);
        self.around.tally.note("snapshots read across a clear and a checkpoint", is_across);
        self.remembered.extend(self.random.bool().then_some(remembered));
        Ok(())
    }

    /// All that the collection holds, while the clock stands still.
    pub async fn contents(&self) -> Result<Contents> {
        let (mut contents, now) = (Contents::new(), self.around.now());
        for (key, value) in self.values(None).await? {
            let left = self.map.time_left_async(&self.key_bytes(key)).await?;
            contents
                .insert(key, Entry { value, deadline: now.plus(left.expect("a scan found it")) });
        }
        Ok(contents)
    }
}
