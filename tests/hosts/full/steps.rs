//! The steps. Each prepares a store, fills the disk, and returns what came of the step itself.

use std::collections::BTreeMap;
use std::ops::Range;

use pinslot::{Batch, BytesMap, Config, Durability, Engine, Health, IoBackend, Result};

use super::disk::Disk;
use super::{assert_full, retry};
use crate::support::copy_store;

pub struct Trial<'a> {
    disk: &'a Disk,
    free_blocks: u64,
    mode: Durability,
    config: Config,
    open: Option<(Engine, BytesMap)>,
    /// Every write that returned `Ok`, and no other.
    expected: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl<'a> Trial<'a> {
    pub fn new(disk: &'a Disk, free_blocks: u64, backend: IoBackend, mode: Durability) -> Self {
        let config = Config::default().shards(2).memory_budget(16 << 20).journal_bytes(4 << 20);
        let config = config.io_backend(backend).durability(mode);
        Self { disk, free_blocks, mode, config, open: None, expected: BTreeMap::new() }
    }

    pub fn direct_io(self, direct: bool) -> Self {
        Self { config: self.config.direct_io(direct), ..self }
    }

    fn fill(&self) {
        self.disk.fill(self.free_blocks);
    }

    fn open(&mut self) -> Result<Engine> {
        self.open = None;
        let engine = Engine::open(self.disk.store(), self.config.clone())?;
        self.open = Some((engine.clone(), engine.bytes_map("map")?));
        Ok(engine)
    }

    fn put(&mut self, key: u32, bytes: usize) -> Result<()> {
        let (key, value) = (key.to_be_bytes(), vec![fastrand::u8(1..); bytes]);
        self.open.as_ref().unwrap().1.put(&key, &value)?;
        self.expected.insert(key.into(), value);
        Ok(())
    }

    fn delete(&mut self, key: u32) -> Result<()> {
        self.open.as_ref().unwrap().1.delete(&key.to_be_bytes())?;
        self.expected.remove(&key.to_be_bytes()[..]);
        Ok(())
    }

    fn put_many(&mut self, keys: Range<u32>, bytes: usize) -> Result<()> {
        let (map, pairs) = (&self.open.as_ref().unwrap().1, pairs(keys, bytes));
        let outcome = map.put_many(pairs.iter().map(|(key, value)| (&key[..], &value[..])));
        // It is not atomic, so after an error any of them may have been made.
        let was_made = |(key, value): &(Vec<u8>, Vec<u8>)| {
            outcome.is_ok() || map.get(key).unwrap().is_some_and(|held| held == **value)
        };
        self.expected.extend(pairs.into_iter().filter(was_made));
        outcome
    }

    fn commit(&mut self, keys: Range<u32>, bytes: usize) -> Result<()> {
        let ((engine, map), pairs) = (self.open.as_ref().unwrap(), pairs(keys, bytes));
        let mut batch = Batch::new();
        pairs.iter().for_each(|(key, value)| _ = batch.put(map, key, value));
        engine.commit(batch).map(|()| self.expected.extend(pairs))
    }

    /// An open store with durable entries that are not in its slot files yet.
    fn prepare(&mut self, keys: u32) -> Engine {
        let engine = self.open().unwrap();
        (0..keys).for_each(|key| self.put(key, 10_000).unwrap());
        engine.flush().unwrap();
        engine
    }

    #[track_caller]
    fn assert_holds_all(&self, map: &BytesMap) {
        let entries = map.iter().map(Result::unwrap);
        let held: BTreeMap<_, _> =
            entries.map(|(key, value)| (key.to_vec(), value.to_vec())).collect();
        assert!(held == self.expected, "{} keys for {}", held.len(), self.expected.len());
    }

    /// Frees the disk. An engine that is open must then work as if nothing had happened.
    pub fn resume(mut self) {
        if let Some((engine, map)) = &self.open {
            // Under `Batched` a read may have to wait for a queued write, and shares its error.
            let is_stuck = self.mode != Durability::Sync && engine.flush().is_err();
            match map.iter().find_map(Result::err) {
                Some(error) if is_stuck => assert_full(&error),
                _ => self.assert_holds_all(map),
            }
        }
        self.disk.free();
        if self.open.is_none() {
            self.open().unwrap();
        }
        let (engine, map) = self.open.clone().unwrap();
        for key in 0..8 {
            retry(|| self.put(u32::MAX - key, if key < 6 { 100 } else { 50_000 }));
        }
        retry(|| engine.verify(None).map(|found| assert!(found.is_intact(), "{found:?}")));
        engine.bytes_tree("tree").unwrap().put(b"key", b"value").unwrap();
        let shards = engine.stats().shards;
        assert!(shards.iter().all(|shard| matches!(shard.health, Health::Healthy)), "{shards:?}");
        self.assert_holds_all(&map);
        engine.close().unwrap();

        self.open().unwrap();
        self.assert_holds_all(&self.open.as_ref().unwrap().1);
    }
}

fn pairs(keys: Range<u32>, bytes: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
    keys.map(|key| (key.to_be_bytes().into(), vec![fastrand::u8(1..); bytes])).collect()
}

pub fn create_store(trial: &mut Trial<'_>) -> Result<()> {
    trial.fill();
    trial.open().map(drop)
}

pub fn create_collection(trial: &mut Trial<'_>) -> Result<()> {
    let engine = trial.prepare(2);
    trial.fill();
    engine.bytes_tree("tree").map(drop)
}

pub fn grow_journal(trial: &mut Trial<'_>) -> Result<()> {
    let engine = trial.prepare(2);
    trial.fill();
    (0..100).try_for_each(|turn| trial.put(turn % 10, 20_000))?;
    engine.flush()
}

/// `verify` starts with a checkpoint.
pub fn checkpoint(trial: &mut Trial<'_>) -> Result<()> {
    let engine = trial.prepare(30);
    trial.fill();
    engine.verify(None).map(|found| assert!(found.is_intact(), "{found:?}"))
}

pub fn write_large_value(trial: &mut Trial<'_>) -> Result<()> {
    let engine = trial.prepare(2);
    trial.put(0, 40_000).unwrap();
    engine.flush().unwrap();
    trial.fill();
    trial.put(0, 200_000)?;
    engine.flush()
}

/// Writes in every way until each has been refused, which takes a disk that refuses overwrites.
pub fn write_every_way(trial: &mut Trial<'_>) -> Result<()> {
    let engine = trial.prepare(8);
    trial.fill();
    let ways: [fn(&mut Trial<'_>, u32) -> Result<()>; 6] = [
        |trial, turn| trial.put(turn % 8, 10_000),
        |trial, turn| trial.put_many(turn..turn + 8, 3000),
        |trial, turn| trial.commit(turn..turn + 1, 10_000),
        |trial, turn| trial.commit(turn..turn + 16, 1000),
        |trial, turn| trial.put(turn, 40_000),
        |trial, turn| trial.put(turn, 100).and_then(|()| trial.delete(turn)),
    ];
    let errors = ways.map(|write| {
        let mut outcomes = (0..5000).map(|turn| write(trial, turn).and_then(|()| engine.flush()));
        outcomes.find_map(Result::err).inspect(assert_full).expect("the disk never filled")
    });

    // A crash now would bring back nothing that was refused.
    if !matches!(trial.mode, Durability::Batched { .. }) {
        let scratch = tempfile::tempdir().unwrap();
        let copy = scratch.path().join("copy");
        copy_store(&trial.disk.store(), &copy);
        let crashed = Engine::open(copy, trial.config.clone()).unwrap();
        trial.assert_holds_all(&crashed.bytes_map("map").unwrap());
    }
    let [error, ..] = errors;
    Err(error)
}

/// These fit in the journal as it is, so they need no space where overwrites are made in place.
pub fn update_and_delete(trial: &mut Trial<'_>) -> Result<()> {
    trial.prepare(0);
    trial.commit(0..16, 100).unwrap();
    trial.fill();
    trial.put(0, 100)?;
    trial.commit(0..16, 100)?;
    trial.delete(0)
}

pub fn close(trial: &mut Trial<'_>) -> Result<()> {
    let engine = trial.prepare(30);
    trial.fill();
    let outcome = engine.close();

    // While the disk is still full, all can be read, and an open for writing harms nothing.
    let reader = Engine::open(trial.disk.store(), trial.config.clone().read_only(true)).unwrap();
    trial.assert_holds_all(&reader.bytes_map("map").unwrap());
    reader.close().unwrap();
    trial.open().err().inspect(assert_full);
    outcome
}
