//! The store that is damaged, and all that is known about it.
//!
//! It is written in generations, each of which overwrites, resizes and deletes entries. Its files
//! are recorded after each, which is where older sectors come from.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use pinslot::{Batch, BytesMap, CollectionInfo, Config, Engine, Pinning, Result};
use tempfile::TempDir;

pub const SHARDS: usize = 2;
/// The bytes of a key and a value, if they are fixed.
type Widths = Option<(usize, usize)>;
/// Each with its name, and how many keys it may have.
const COLLECTIONS: [(&str, Widths, u16); 2] = [("fixed", Some((2, 100)), 600), ("bytes", None, 60)];
/// The last is a large value.
const VALUE_BYTES: [usize; 5] = [20, 20, 1500, 1500, 31_000];

/// The contents of each file, by name.
pub type Files = BTreeMap<String, Vec<u8>>;
/// The value of each key, by collection and key.
pub type Entries = BTreeMap<(String, Vec<u8>), Vec<u8>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Close,
    /// The slot files are as the last checkpoint left them.
    Crash,
    /// Memory was short, so many pages are newer than the checkpoint.
    CrashEvicting,
}

pub struct Specimen {
    scratch: TempDir,
    pub files: Files,
    pub older_files: Vec<Files>,
    pub entries: Entries,
    /// The entries after each write, the last included.
    pub history: Vec<Entries>,
    /// Those of a crashed store.
    pub last_records: Vec<LastRecord>,
}

/// The last record in a shard's journal.
pub struct LastRecord {
    pub file: String,
    pub bytes: Range<usize>,
    /// What the store holds if that is lost.
    pub entries_without: Entries,
}

/// The least memory that an engine will take, so that most reads go to the disk.
pub fn tiny() -> Config {
    roomy().memory_budget(1)
}

pub fn roomy() -> Config {
    let config = Config::default().shards(SHARDS).pinning(Pinning::Off).ring_depth(16);
    config.memory_budget(8 << 20).journal_bytes(1 << 30)
}

impl Specimen {
    pub fn new(ending: Ending) -> Self {
        // Thousands of stores are made, and what the device does with them is beside the point.
        let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let path = scratch.path().join("original");
        let mut writer =
            Writer::new(&path, if ending == Ending::CrashEvicting { tiny() } else { roomy() });
        let mut older_files = Vec::new();
        for _ in 0..3 {
            writer.write_generation();
            // This takes a checkpoint, which writes the slot files and turns the journal over.
            assert!(writer.engine.verify(None).unwrap().is_intact());
            older_files.push(settled_files(&path));
        }
        writer.engine.bytes_map("changes the manifest").unwrap();
        writer.engine.drop_collection("changes the manifest").unwrap();
        writer.write_generation();

        let mut last_records = Vec::new();
        match ending {
            Ending::Close => writer.engine.close().unwrap(),
            Ending::Crash | Ending::CrashEvicting => {
                last_records = writer.write_last_records(&path)
            }
        }
        let (files, Writer { entries, history, .. }) = (settled_files(&path), writer);
        Self { scratch, files, older_files, entries, history, last_records }
    }

    /// A path in the scratch directory, with nothing there.
    pub fn vacant(&self, name: &str) -> PathBuf {
        let path = self.scratch.path().join(name);
        if path.exists() {
            fs::remove_dir_all(&path).unwrap();
        }
        path
    }

    /// A fresh, undamaged copy, in place of the one before.
    pub fn copy(&self) -> PathBuf {
        let path = self.vacant("copy");
        fs::create_dir(&path).unwrap();
        self.files.iter().for_each(|(name, bytes)| fs::write(path.join(name), bytes).unwrap());
        path
    }
}

struct Writer {
    engine: Engine,
    maps: [BytesMap; 2],
    dice: fastrand::Rng,
    entries: Entries,
    history: Vec<Entries>,
}

impl Writer {
    fn new(path: &Path, config: Config) -> Self {
        let engine = Engine::open(path, config).unwrap();
        let maps = COLLECTIONS.map(|(name, widths, _)| {
            let mut info = CollectionInfo::new(name, widths);
            info.ordered = widths.is_none();
            engine.untyped(&info).unwrap()
        });
        let dice = fastrand::Rng::with_seed(1);
        Self { engine, maps, dice, entries: Entries::new(), history: Vec::new() }
    }

    /// Batches across both shards, with single writes between them.
    fn write_generation(&mut self) {
        for count in [300, 1, 1, 20, 1, 150, 1] {
            let mut batch = Batch::new();
            for _ in 0..count {
                let collection = usize::from(self.dice.u8(..10) == 0);
                let key = self.dice.u16(..COLLECTIONS[collection].2);
                let is_put = count == 1 || self.dice.u8(..8) > 0;
                self.add(&mut batch, collection, key, is_put);
            }
            self.commit(batch);
        }
    }

    fn add(&mut self, batch: &mut Batch, collection: usize, key: u16, is_put: bool) {
        let ((name, widths, _), map) = (COLLECTIONS[collection], &self.maps[collection]);
        let (key, any_size) = (key.to_be_bytes().to_vec(), self.dice.choice(VALUE_BYTES).unwrap());
        if is_put {
            let mut value = vec![0; widths.map_or(any_size, |(_, bytes)| bytes)];
            self.dice.fill(&mut value);
            batch.put(map, &key, &value);
            self.entries.insert((name.into(), key), value);
        } else {
            batch.delete(map, &key);
            self.entries.remove(&(name.into(), key));
        }
    }

    fn commit(&mut self, batch: Batch) {
        self.engine.commit(batch).unwrap();
        self.history.push(self.entries.clone());
    }

    /// Puts new keys until each shard has had one, and sees where the journals change.
    fn write_last_records(&mut self, path: &Path) -> Vec<LastRecord> {
        let (mut last, mut before) = (BTreeMap::new(), settled_files(path));
        for key in 1000u16.. {
            let mut batch = Batch::new();
            self.add(&mut batch, 0, key, true);
            self.commit(batch);
            let after = settled_files(path);
            for (name, bytes) in after.iter().filter(|(name, _)| name.contains("journal")) {
                // A journal may also have grown, by zeros.
                let differs = |&at: &usize| bytes[at] != *before[name].get(at).unwrap_or(&0);
                if let Some(at) = (0..bytes.len()).find(differs) {
                    last.insert(name.clone(), (at / 4096 * 4096, key));
                }
            }
            before = after;
            if last.len() == SHARDS {
                break;
            }
        }
        let describe = |(file, (start, key)): (String, (usize, u16))| {
            let mut entries_without = self.entries.clone();
            entries_without.remove(&(COLLECTIONS[0].0.into(), key.to_be_bytes().into()));
            LastRecord { file, bytes: start..start + 4096, entries_without }
        };
        last.into_iter().map(describe).collect()
    }
}

pub fn read_files(path: &Path) -> Files {
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    };
    fs::read_dir(path).unwrap().map(|entry| read(entry.unwrap())).collect()
}

/// The files of an open store as they were at one moment, which is what a crash would leave.
pub fn settled_files(path: &Path) -> Files {
    let mut files = read_files(path);
    loop {
        let before = std::mem::replace(&mut files, read_files(path));
        if before == files {
            return files;
        }
    }
}

/// Both collections, by name.
pub fn collections(engine: &Engine) -> Result<BTreeMap<String, BytesMap>> {
    let open = |info: CollectionInfo| Ok((info.name.clone(), engine.untyped(&info)?));
    engine.collections()?.into_iter().map(open).collect()
}

pub fn scan(engine: &Engine) -> Result<Entries> {
    let mut entries = Entries::new();
    for (name, map) in collections(engine)? {
        let count = entries.len();
        for entry in &map {
            let (key, value) = entry?;
            entries.insert((name.clone(), key.to_vec()), value.to_vec());
        }
        assert_eq!(entries.len() - count, map.len(), "the length of {name}");
    }
    Ok(entries)
}
