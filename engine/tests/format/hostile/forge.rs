//! A real store's files in memory, and the means to change them and keep their checksums right.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::OnceLock;

use pinslot::{Batch, Engine};

use super::trial::{config, scratch};
use crate::format::checkpoint::Checkpoint;
use crate::format::header::{HEADER_BYTES, Header};
use crate::format::journal::{Place, RecordHeader, SlotWrite, Witness, record_bytes};
use crate::format::manifest::Manifest;
use crate::format::name::FileName;
use crate::format::slot::{CrcSeed, Head, Record, Shape, Status};
use crate::ids::{BatchId, CollectionId, ShardId, Side, SlotId, StoreId};

/// The sample's collections: a tree of `u64`, a tree of bytes, and a map with the widest slots.
pub const NUMBERS: CollectionId = CollectionId(1);
pub const BYTES: CollectionId = CollectionId(2);
pub const WIDE: CollectionId = CollectionId(3);

#[derive(Clone)]
pub struct Forgery {
    files: BTreeMap<String, Vec<u8>>,
    id: StoreId,
    // These stay as they were when their files are given bodies that do not decode.
    manifest: Manifest,
    checkpoints: [Checkpoint; 2],
}

impl Forgery {
    /// A store of two shards: closed, or as a crash would leave it with records to replay.
    pub fn new(crashed: bool) -> Self {
        Self::sample(crashed).clone()
    }

    pub fn sample(crashed: bool) -> &'static Self {
        static SAMPLES: OnceLock<[Forgery; 2]> = OnceLock::new();
        &SAMPLES.get_or_init(|| Self::make_samples().unwrap())[usize::from(crashed)]
    }

    fn make_samples() -> pinslot::Result<[Self; 2]> {
        let directory = scratch();
        let session = |round: u64| {
            let engine = Engine::open(&directory, config().shards(2))?;
            let numbers = engine.fixed_tree::<u64, u64>("numbers")?;
            let bytes = engine.bytes_tree("bytes")?;
            let wide = engine.fixed_map::<u64, [u8; 65_512]>("wide")?;
            for step in 0..2 {
                let mut batch = Batch::new();
                for key in 0..12 {
                    batch.put(&numbers, &(key + 6 * (round + step)), &round);
                    let length = [3, 40, 5000, 3][(key + round + step) as usize % 4];
                    batch.put(&bytes, &key.to_be_bytes()[..], &vec![1; length][..]);
                }
                engine.commit(batch)?;
            }
            numbers.delete(&round)?;
            bytes.put(&[round as u8], &[2; 31_000])?;
            wide.put(&0, &[3; 65_512])?;
            Ok::<_, pinslot::Error>(engine)
        };
        session(0)?.close()?;
        let closed = Self::read(directory.path());
        let _open = session(1)?;
        Ok([closed, Self::read(directory.path())])
    }

    fn read(directory: &Path) -> Self {
        let entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
        let files: BTreeMap<_, _> = entries
            .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()))
            .collect();
        let open = |name: FileName| {
            let file = &files[&name.to_string()];
            let header = Header::decode(file, name).unwrap();
            (header.store(), &file[HEADER_BYTES..][..header.body_bytes() as usize])
        };
        let (id, manifest) = open(FileName::Manifest(Side::A));
        let manifest = Manifest::decode(manifest).unwrap();
        let checkpoints = [0, 1].map(|shard| {
            Checkpoint::decode(open(FileName::Checkpoint(ShardId(shard), Side::A)).1).unwrap()
        });
        Self { files, id, manifest, checkpoints }
    }

    pub fn write_to(&self, directory: &Path) {
        self.files.iter().for_each(|(name, bytes)| fs::write(directory.join(name), bytes).unwrap());
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.files.keys().map(String::as_str)
    }

    pub fn file(&self, name: FileName) -> &[u8] {
        &self.files[&name.to_string()]
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn checkpoint(&self, shard: ShardId) -> &Checkpoint {
        &self.checkpoints[shard.index()]
    }

    /// Replaces both copies of a document.
    pub fn save(&mut self, name: impl Fn(Side) -> FileName, generation: u64, body: &[u8]) {
        for name in Side::BOTH.map(name) {
            let contents = Header::encode(self.id, name, generation, body);
            self.files.insert(name.to_string(), contents.to_vec());
        }
    }

    pub fn edit_manifest(&mut self, edit: impl FnOnce(&mut Manifest)) {
        edit(&mut self.manifest);
        self.save(FileName::Manifest, 9, &self.manifest.encode());
    }

    pub fn edit_checkpoint(&mut self, shard: ShardId, edit: impl FnOnce(&mut Checkpoint)) {
        edit(&mut self.checkpoints[shard.index()]);
        self.save(|side| FileName::Checkpoint(shard, side), 9, &self.checkpoint(shard).encode());
    }

    /// The place and the payload of each record in the checkpoint's first lap.
    pub fn records(&self, shard: ShardId) -> Vec<(Place, Vec<u64>)> {
        let Checkpoint { salt, start: mut place, .. } = *self.checkpoint(shard);
        let (file, mut records) = (self.file(FileName::Journal(shard, place.side)), Vec::new());
        while let Some(rest) = file.get(place.offset as usize..)
            && let Some(header) = RecordHeader::decode(salt, rest)
        {
            let words = rest[size_of::<RecordHeader>()..].as_chunks().0;
            let payload = words.iter().take(header.payload_words()).copied();
            records.push((place, payload.map(u64::from_le_bytes).collect()));
            place = place.after(header.payload_words());
        }
        records
    }

    /// Where a shard's next record would go.
    pub fn journal_end(&self, shard: ShardId) -> Place {
        let last = self.records(shard).pop();
        last.map_or(self.checkpoint(shard).start, |(place, payload)| place.after(payload.len()))
    }

    pub fn write_record(&mut self, shard: ShardId, place: Place, seen: Witness, payload: &[u64]) {
        let salt = self.checkpoint(shard).salt;
        let file = self.files.get_mut(&FileName::Journal(shard, place.side).to_string()).unwrap();
        let range = place.offset as usize..place.offset as usize + record_bytes(payload.len());
        file.resize(file.len().max(range.end), 0);
        RecordHeader::encode(salt, place.number, seen, payload, &mut file[range]);
    }

    pub fn append_record(&mut self, shard: ShardId, payload: &[u64]) {
        let seen = Witness { committed: BatchId(0), file_bytes: 0 };
        self.write_record(shard, self.journal_end(shard), seen, payload);
    }

    /// An entry whose CRC is right, and whose digest is too if the slot was free.
    pub fn entry(
        &self,
        (shard, collection, slot): (ShardId, CollectionId, SlotId),
        status: Status,
        record: Record<'_>,
    ) -> Vec<u64> {
        let schemas = &Self::sample(false).manifest.collections;
        let shape = schemas[collection.0 as usize - 1].1.shape;
        let mut image = vec![0; shape.image_words(record.key.len(), record.value.bytes().len())];
        shape.encode(record, &mut image);
        let head =
            CrcSeed::new(self.id, shard, collection).close(slot, Head(0), status, &mut image);
        let slot_words = shape.slot_words(image.len()) as u16;
        let digest_delta = if status == Status::Occupied { head.digest() } else { 0 };
        if status != Status::Occupied && shape != Shape::Variable {
            // Nothing checks a free slot, so this is the least that names one.
            image.truncate(2);
        }
        let write = SlotWrite { collection, slot, slot_words, digest_delta };
        [&write.encode(image.len()), &image[..]].concat()
    }
}
