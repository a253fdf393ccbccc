//! The steps. Each prepares a store, fills the disk, and returns what came of the step itself.

use std::collections::BTreeMap;

use pinslot::{BytesMap, Config, Durability, Engine, Health, IoBackend, Result};

use super::disk::Disk;
use super::{assert_full, retry};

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
        let (key, value) = (key.to_be_bytes(), vec![fastrand::u8(..); bytes]);
        self.open.as_ref().unwrap().1.put(&key, &value)?;
        self.expected.insert(key.into(), value);
        Ok(())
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
