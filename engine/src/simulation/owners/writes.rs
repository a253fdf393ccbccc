//! An owner's writes.

use std::rc::Rc;
use std::time::Duration;

use futures::future::join;

use super::clock::SECOND;
use super::history::{Entry, Write};
use super::owner::Owner;
use crate::ids::Time;
use crate::link::request::Task;
use crate::simulation::machine::pause;
use crate::simulation::model::Value;
use crate::{Batch, BytesMap, BytesTree, CollectionInfo, Error, Result, Transaction};

impl Owner {
    fn random_time_left(&mut self) -> Duration {
        match self.random.u8(..8) {
            _ if !self.info().expiring => Duration::MAX,
            0 => Duration::MAX,
            1 | 2 => self.random.u32(10..100) * SECOND,
            _ => self.random.u32(1..6) * SECOND,
        }
    }

    /// Its time counts from now, so the call that writes it has to begin before the next await.
    fn fresh_entry(&mut self) -> Entry {
        let (deadline, widths) =
            (self.around.now().plus(self.random_time_left()), self.info().widths);
        let value = self.around.world.borrow_mut().fresh_value_for(&mut self.random, widths);
        Entry { value, deadline }
    }

    fn random_write(&mut self) -> Write {
        (self.random_key(), (self.random.u8(..6) > 0).then(|| self.fresh_entry()))
    }

    fn batch_of(&self, map: &BytesMap, writes: &[Write]) -> Batch {
        let mut batch = Batch::new();
        for &(key, entry) in writes {
            let key = self.key_bytes(key);
            match entry {
                Some(Entry { value, deadline: Time::NEVER }) => {
                    batch.put(map, &key, &value.bytes())
                }
                Some(Entry { value, deadline }) => {
                    batch.put_for(map, &key, &value.bytes(), self.around.now().until(deadline))
                }
                None => batch.delete(map, &key),
            };
        }
        batch
    }

    pub async fn write_one(&mut self) -> Result<()> {
        let write @ (key, entry) = self.random_write();
        let (map, key, now) = (self.map.clone(), self.key_bytes(key), self.around.now());
        let call = async {
            match entry {
                Some(Entry { value, deadline: Time::NEVER }) => {
                    map.put_async(&key, &value.bytes()).await
                }
                Some(Entry { value, deadline }) => {
                    map.put_for_async(&key, &value.bytes(), now.until(deadline)).await
                }
                None => map.delete_async(&key).await,
            }
            .map(|()| true)
        };
        self.log(&[write], true, call).await.map(drop)
    }

    pub async fn batch(&mut self) -> Result<()> {
        let count = self.record().history.keys().len() / 2;
        let writes: Vec<_> =
            (0..self.random.usize(1..=count)).map(|_| self.random_write()).collect();
        let (engine, batch) = (self.around.engine.clone(), self.batch_of(&self.map, &writes));
        self.log(&writes, true, async { engine.commit_async(batch).await.map(|()| true) }).await?;
        Ok(())
    }

    /// Writes a key if its entry is still there, or if it is not, while another caller reads it.
    pub async fn renew(&mut self) -> Result<()> {
        let (key, new, around) = (self.random_key(), self.fresh_entry(), Rc::clone(&self.around));
        let (old, bytes, first) = (self.current(key), self.key_bytes(key), around.now());
        let required = old.filter(|_| self.random.u8(..4) > 0).map(|old| old.value.bytes());
        let (map, mut batch) = (self.map.clone(), self.batch_of(&self.map, &[(key, Some(new))]));
        batch.require(&map, &bytes, required.as_deref());
        let commit = async {
            match around.engine.commit_async(batch).await {
                Err(Error::ConditionFailed { .. }) => Ok(false),
                outcome => outcome.map(|()| true),
            }
        };
        let turns = self.random.usize(..40);
        let read = async {
            for _ in 0..turns {
                pause().await;
            }
            map.contains_async(&bytes).await
        };
        let (has_written, is_seen) = join(self.log(&[(key, Some(new))], true, commit), read).await;
        let (has_written, last) = (has_written?, around.now());
        self.judge(key, old, has_written == required.is_some(), (first, last));
        if has_written && required.is_some() && new.deadline > last && around.is_sound() {
            assert!(is_seen?, "key {key} was seen to expire, and then renewed");
            around
                .tally
                .note("renewals across a deadline", old.is_some_and(|old| old.deadline <= last));
        }
        Ok(())
    }

    /// The clock stands still meanwhile, or the new deadline would not be known.
    pub async fn set_time_left(&mut self) -> Result<()> {
        if !self.info().expiring {
            return Ok(());
        }
        let (key, left, now) = (self.random_key(), self.random_time_left(), self.around.now());
        let (map, bytes, old) = (self.map.clone(), self.key_bytes(key), self.current(key));
        let new = old.map(|old| Entry { deadline: now.plus(left), ..old });
        self.around.owned().clock.holds += 1;
        let outcome = self.log(&[(key, new)], true, map.set_time_left_async(&bytes, left)).await;
        self.around.owned().clock.holds -= 1;
        self.judge(key, old, outcome?, (now, now));
        self.around
            .tally
            .note("deadlines changed", self.current(key).is_some_and(|it| Some(it) != old));
        Ok(())
    }

    /// Moves a value for good to another key, if it has not expired.
    pub async fn transact(&mut self) -> Result<()> {
        let (from, to, first) = (self.random_key(), self.random_key(), self.around.now());
        let (engine, map, old) = (self.around.engine.clone(), self.map.clone(), self.current(from));
        let [source, target] = [from, to].map(|key| self.key_bytes(key));
        let closure = |tx: &mut Transaction| {
            let Some(value) = tx.get(&map, &source)? else { return Ok(false) };
            assert_eq!(Some(Value::from_bytes(&value)), old.map(|old| old.value));
            tx.delete(&map, &source)?;
            tx.put(&map, &target, &value).map(|()| true)
        };
        let writes = [(from, None), (to, old.map(|old| Entry { deadline: Time::NEVER, ..old }))];
        let is_found = self.log(&writes, true, engine.transact_async(closure)).await?;
        self.judge(from, old, is_found, (first, self.around.now()));
        Ok(())
    }

    pub async fn delete_many(&mut self) -> Result<()> {
        let writes: Vec<_> =
            (0..self.random.usize(1..12)).map(|_| (self.random_key(), None)).collect();
        let keys: Vec<_> = writes.iter().map(|&(key, _)| self.key_bytes(key)).collect();
        let (map, before) = (self.map.clone(), self.record().history.current.len());
        self.log(&writes, false, async { map.delete_many_async(keys).await.map(|()| true) })
            .await?;
        self.around
            .tally
            .note("removals by delete_many", self.record().history.current.len() < before);
        Ok(())
    }

    pub async fn delete_range(&mut self) -> Result<()> {
        if !self.info().ordered {
            return Ok(());
        }
        let tree: BytesTree = self.around.engine.untyped(&self.info())?;
        let (start, end) = (self.random_key(), self.random_key());
        let writes: Vec<_> = (start..=end).map(|key| (key, None)).collect();
        let (range, before) =
            (self.key_bytes(start)..=self.key_bytes(end), self.record().history.current.len());
        self.log(&writes, false, async { tree.delete_range_async(range).await.map(|()| true) })
            .await?;
        self.around
            .tally
            .note("removals by delete_range", self.record().history.current.len() < before);
        Ok(())
    }

    pub async fn clear(&mut self) -> Result<()> {
        // Left to itself, `clear_async` would do this on another thread.
        self.around.engine.core().upgrade()?;
        let writes: Vec<_> = self.record().history.keys().map(|key| (key, None)).collect();
        let (map, had_entries) = (self.map.clone(), !self.record().history.current.is_empty());
        let was_alive = !self.around.disk.is_dead();
        let outcome =
            self.log(&writes, true, async { map.clear_async().await.map(|()| true) }).await;
        let tally = &self.around.tally;
        tally.note("clears", had_entries && outcome.is_ok());
        tally.note("clears cut by a crash", had_entries && was_alive && self.around.disk.is_dead());
        tally.note("clears on a full disk", matches!(outcome, Err(Error::DiskFull { .. })));
        outcome?;
        let checkpoints = self.around.checkpoints();
        self.remembered.iter_mut().for_each(|it| _ = it.cleared_at.get_or_insert(checkpoints));
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.around.engine.flush_async().await?;
        self.record().history.promise_all();
        Ok(())
    }

    /// On one shard, so that the others have to replay what this one no longer does.
    pub async fn checkpoint(&mut self) -> Result<()> {
        let ports = self.around.engine.core().ports();
        ports[self.random.usize(..ports.len())].ask(Task::Checkpoint).await
    }

    /// It goes back and forth between two names.
    pub async fn rename(&mut self) -> Result<()> {
        let from = self.info().name;
        let to =
            from.strip_prefix("renamed-").map_or_else(|| format!("renamed-{from}"), Into::into);
        self.record().next_name = Some(to.clone());
        self.is_in_doubt = true;
        self.around.engine.core().rename(&from, &to, false).await?;
        self.is_in_doubt = false;
        self.around.tally.note("renames", true);
        let record = &mut *self.record();
        (record.info.name, record.next_name) = (to, None);
        record.history.promise_all();
        Ok(())
    }

    pub async fn replace(&mut self) -> Result<()> {
        let (engine, info) = (self.around.engine.clone(), self.info());
        let next = CollectionInfo { name: format!("next-{}", self.id), ..info.clone() };
        let map: BytesMap = engine.untyped(&next)?;
        // An earlier attempt may have left entries.
        engine.core().upgrade()?;
        map.clear_async().await?;
        let fill: Vec<_> = (0..6).map(|_| self.random_write()).collect();
        engine.commit_async(self.batch_of(&map, &fill)).await?;

        let writes: Vec<_> =
            self.record().history.keys().map(|key| (key, None)).chain(fill).collect();
        // Even a full disk may leave this done, so it is never retracted.
        let start = self.record().history.begin(&writes, true);
        self.is_in_doubt = true;
        engine.core().rename(&next.name, &info.name, true).await?;
        (self.is_in_doubt, self.map, self.remembered) = (false, map, Vec::new());
        self.around.tally.note("replacements", true);
        let history = &mut self.record().history;
        history.acknowledge(start);
        history.promise_all();
        Ok(())
    }
}
