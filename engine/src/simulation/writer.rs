//! A client that uses every operation on keys of its own, and checks every answer.

use fastrand::Rng;

use super::life::Context;
use super::machine::pause;
use super::model::{Contents, History, Key, Value, Write};
use crate::{Batch, Error, Result, Snapshot, Transaction};

pub struct Writer {
    pub context: Context,
    pub id: u8,
    pub random: Rng,
    /// A snapshot, and what this writer's keys held in it.
    pub remembered: Option<(Snapshot, Contents)>,
}

impl Writer {
    /// Stops at the first error that leaves the outcome of a write unknown.
    pub async fn run(mut self, operations: usize) -> Result<()> {
        for _ in 0..operations {
            pause().await;
            let outcome = match self.random.u8(..32) {
                0..12 => self.write_one().await,
                12..15 => self.compare_and_swap().await,
                15..18 => self.put_many().await,
                18..21 => self.batch().await,
                21..23 => self.transact().await,
                23..27 => self.get().await,
                27 => self.scan().await,
                28..30 => self.snapshot().await,
                _ => self.flush().await,
            };
            match outcome {
                Err(Error::DiskFull { .. } | Error::SnapshotExpired) => {}
                Err(Error::Invalid(reason)) if reason == UNKNOWN => break,
                other => other?,
            }
        }
        Ok(())
    }

    fn history<T>(&self, work: impl FnOnce(&mut History) -> T) -> T {
        work(&mut self.context.world.borrow_mut().histories[usize::from(self.id)])
    }

    fn current(&self, key: Key) -> Option<Value> {
        self.history(|history| history.current.get(&key).copied())
    }

    fn key_bytes(&self, key: Key) -> Vec<u8> {
        self.context.world.borrow().key_bytes(key)
    }

    fn random_key(&mut self) -> Key {
        self.context.world.borrow().random_key(&mut self.random, self.id)
    }

    fn write_to(&mut self, key: Key, may_delete: bool) -> Write {
        let mut world = self.context.world.borrow_mut();
        let deletes = may_delete && self.random.u8(..) < self.context.deletions_per_256;
        let value = (!deletes).then(|| world.fresh_value(&mut self.random, key.collection));
        Write { key, value, shard: world.shard_of(key) }
    }

    fn random_write(&mut self) -> Write {
        let key = self.random_key();
        self.write_to(key, true)
    }

    /// Keeps the model in step with `operation`, which returns whether it wrote.
    async fn record(
        &self,
        writes: &[Write],
        atomic: bool,
        operation: impl Future<Output = Result<bool>>,
    ) -> Result<bool> {
        let start = self.history(|history| history.begin(writes, atomic));
        let outcome = operation.await;
        self.history(|history| match outcome {
            Ok(true) if self.context.is_sync => {
                history.acknowledge(start);
                history.promise_all();
            }
            Ok(true) => history.acknowledge(start),
            Ok(false) => history.retract(start),
            Err(Error::DiskFull { .. }) if atomic => history.retract(start),
            Err(Error::DiskFull { .. } | Error::Io { .. }) if !atomic => history.scatter(start),
            Err(_) => {}
        });
        match outcome {
            Err(Error::DiskFull { .. }) if !atomic => Err(Error::Invalid(UNKNOWN.into())),
            other => other,
        }
    }

    async fn write_one(&mut self) -> Result<()> {
        let (write, wants_previous) = (self.random_write(), self.random.u8(..4) == 0);
        let (map, key) =
            (&self.context.handles.maps[write.key.collection], self.key_bytes(write.key));
        let before = self.current(write.key);
        let check = |previous: Option<crate::Bytes>| {
            assert_eq!(previous.map(|bytes| Value::from_bytes(&bytes)), before)
        };
        let operation = async {
            match (write.value.map(Value::bytes), wants_previous) {
                (Some(value), false) => map.put_async(&key, &value).await?,
                (None, false) => map.delete_async(&key).await?,
                (Some(value), true) => check(map.swap_async(&key, &value).await?),
                (None, true) => check(map.take_async(&key).await?),
            }
            Ok(true)
        };
        self.record(std::slice::from_ref(&write), true, operation).await.map(drop)
    }

    /// What to expect of a key, and whether that is right.
    fn expectation(&mut self, key: Key) -> (Option<Vec<u8>>, bool) {
        let expected = if self.random.u8(..5) == 0 {
            self.write_to(key, true).value
        } else {
            self.current(key)
        };
        (expected.map(Value::bytes), expected == self.current(key))
    }

    async fn compare_and_swap(&mut self) -> Result<()> {
        let write = self.random_write();
        let (expected, holds) = self.expectation(write.key);
        let (key, new) = (self.key_bytes(write.key), write.value.map(Value::bytes));
        let map = &self.context.handles.maps[write.key.collection];
        let operation = map.compare_and_swap_async(&key, expected.as_deref(), new.as_deref());
        assert_eq!(self.record(&[write], true, operation).await?, holds);
        Ok(())
    }

    async fn put_many(&mut self) -> Result<()> {
        let collection = self.random_key().collection;
        let keys: Vec<_> = (0..self.random.usize(1..16))
            .map(|_| Key { collection, ..self.random_key() })
            .collect();
        let writes: Vec<_> = keys.into_iter().map(|key| self.write_to(key, false)).collect();
        let pairs = writes
            .iter()
            .flat_map(|write| write.value.map(|value| (self.key_bytes(write.key), value.bytes())));
        let operation = self.context.handles.maps[collection].put_many_async(pairs);
        self.record(&writes, false, async { operation.await.map(|()| true) }).await.map(drop)
    }

    async fn batch(&mut self) -> Result<()> {
        let writes: Vec<_> = (0..self.random.usize(1..7)).map(|_| self.random_write()).collect();
        let (mut batch, mut unmet) = (Batch::new(), Vec::new());
        for write in &writes {
            let (map, key) =
                (&self.context.handles.maps[write.key.collection], self.key_bytes(write.key));
            match write.value {
                Some(value) => batch.put(map, &key, &value.bytes()),
                None => batch.delete(map, &key),
            };
        }
        for index in 0..self.random.usize(..3) {
            let key = self.random_key();
            let (expected, holds) = self.expectation(key);
            batch.require(
                &self.context.handles.maps[key.collection],
                &self.key_bytes(key),
                expected.as_deref(),
            );
            unmet.extend((!holds).then_some(index));
        }
        let operation = async {
            match self.context.handles.engine.commit_async(batch).await {
                Err(Error::ConditionFailed { index }) => assert!(unmet.contains(&index)),
                outcome => return outcome.map(|()| true),
            }
            Ok(false)
        };
        assert_eq!(self.record(&writes, true, operation).await?, unmet.is_empty());
        Ok(())
    }

    /// Checks what each key holds, and then writes it.
    async fn transact(&mut self) -> Result<()> {
        let writes: Vec<_> = (0..self.random.usize(1..7)).map(|_| self.random_write()).collect();
        let closure = |tx: &mut Transaction| {
            let mut found = Vec::new();
            for write in &writes {
                let (map, key) =
                    (&self.context.handles.maps[write.key.collection], self.key_bytes(write.key));
                found.push(tx.get(map, &key)?.map(|bytes| Value::from_bytes(&bytes)));
                match write.value {
                    Some(value) => tx.put(map, &key, &value.bytes())?,
                    None => tx.delete(map, &key)?,
                }
            }
            Ok::<_, Error>(found)
        };
        let before = |at: usize| match writes[..at].iter().rfind(|it| it.key == writes[at].key) {
            Some(earlier) => earlier.value,
            None => self.current(writes[at].key),
        };
        let expected: Vec<_> = (0..writes.len()).map(before).collect();
        let operation = async {
            assert_eq!(self.context.handles.engine.transact_async(closure).await?, expected);
            Ok(true)
        };
        self.record(&writes, true, operation).await.map(drop)
    }

    async fn get(&mut self) -> Result<()> {
        let collection = self.random_key().collection;
        let keys: Vec<_> =
            (0..self.random.usize(1..6)).map(|_| Key { collection, ..self.random_key() }).collect();
        let (map, bytes) =
            (&self.context.handles.maps[collection], keys.iter().map(|&key| self.key_bytes(key)));
        let values = match keys[..] {
            [key] => vec![map.get_async(&self.key_bytes(key)).await?],
            _ => map.get_many_async(bytes).await?,
        };
        for (key, value) in keys.into_iter().zip(values) {
            assert_eq!(value.map(|bytes| Value::from_bytes(&bytes)), self.current(key), "{key:?}");
        }
        Ok(())
    }

    async fn scan(&mut self) -> Result<()> {
        let expected = self.history(|history| history.current.clone());
        self.compare_scans(None, expected).await
    }

    async fn compare_scans(
        &mut self,
        snapshot: Option<&Snapshot>,
        mut expected: Contents,
    ) -> Result<()> {
        let (collection, handles) = (self.random_key().collection, &self.context.handles);
        let decode = |(key, value): (crate::Bytes, crate::Bytes)| {
            (Key::from_bytes(collection, &key), Value::from_bytes(&value))
        };
        let mut found = Vec::new();
        if let Some(tree) = &handles.trees[collection] {
            let mut entries =
                snapshot.map_or_else(|| tree.prefix(&[self.id]), |s| s.prefix(tree, &[self.id]));
            let mut middle = 0;
            loop {
                let from_front = self.random.bool();
                let entry = if from_front {
                    entries.next_async().await
                } else {
                    entries.next_back_async().await
                };
                let Some(entry) = entry else { break };
                found.insert(middle, decode(entry?));
                middle += usize::from(from_front);
                pause().await;
            }
            expected.retain(|key, _| key.collection == collection);
        } else {
            found.extend(
                handles
                    .contents(snapshot)
                    .await?
                    .into_iter()
                    .filter(|(key, _)| key.writer == self.id),
            );
        }
        // A failed shard shows the writes that it could not apply only to point reads.
        if !self.context.has_failed() {
            assert_eq!(found, Vec::from_iter(expected));
        }
        Ok(())
    }

    async fn snapshot(&mut self) -> Result<()> {
        let Some((snapshot, expected)) = self.remembered.take() else {
            let snapshot = self.context.handles.engine.snapshot_async().await?;
            self.remembered = Some((snapshot, self.history(|history| history.current.clone())));
            return Ok(());
        };
        for _ in 0..4 {
            let key = self.random_key();
            let value = snapshot
                .get_async(&self.context.handles.maps[key.collection], &self.key_bytes(key))
                .await?;
            if !self.context.has_failed() {
                assert_eq!(
                    value.map(|bytes| Value::from_bytes(&bytes)),
                    expected.get(&key).copied()
                );
            }
        }
        self.compare_scans(Some(&snapshot), expected).await
    }

    async fn flush(&mut self) -> Result<()> {
        self.context.handles.engine.flush_async().await?;
        self.history(History::promise_all);
        Ok(())
    }
}

/// Stands for "part of a `put_many` may have been refused".
const UNKNOWN: &str = "unknown";
