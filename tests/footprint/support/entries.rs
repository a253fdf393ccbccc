//! Collections of numbered entries. An entry follows from its number, so no test keeps a copy of
//! the data, which would count in the resident set.

use std::{fmt, iter};

use pinslot::{Batch, Bytes, BytesMap, CollectionInfo, Engine, Ordered, Result};

/// Writes go in pieces of about this size, for the same reason.
const PIECE_BYTES: usize = 256 << 10;

/// A kind of collection, and the size of its entries.
#[derive(Clone, Copy)]
pub struct Kind {
    name: &'static str,
    key_bytes: usize,
    pub value_bytes: usize,
    create: fn(&Engine, &str) -> Result<CollectionInfo>,
}

impl Kind {
    pub const fn fixed_map<const K: usize, const V: usize>() -> Self {
        Self::new("fixed map", K, V, |it, name| Ok(it.fixed_map::<[u8; K], [u8; V]>(name)?.info()))
    }

    pub const fn fixed_tree<const K: usize, const V: usize>() -> Self {
        Self::new("fixed tree", K, V, |it, name| {
            Ok(it.fixed_tree::<[u8; K], [u8; V]>(name)?.info())
        })
    }

    pub const fn bytes_map(key_bytes: usize, value_bytes: usize) -> Self {
        Self::new("bytes map", key_bytes, value_bytes, |it, name| Ok(it.bytes_map(name)?.info()))
    }

    pub const fn bytes_tree(key_bytes: usize, value_bytes: usize) -> Self {
        Self::new("bytes tree", key_bytes, value_bytes, |it, name| Ok(it.bytes_tree(name)?.info()))
    }

    const fn new(
        name: &'static str,
        key_bytes: usize,
        value_bytes: usize,
        create: fn(&Engine, &str) -> Result<CollectionInfo>,
    ) -> Self {
        Self { name, key_bytes, value_bytes, create }
    }

    pub fn entry_bytes(self) -> u64 {
        (self.key_bytes + self.value_bytes) as u64
    }

    /// Keys ascend with their numbers.
    pub fn key(self, number: u64) -> Vec<u8> {
        let mut key = vec![b'k'; self.key_bytes];
        key[self.key_bytes - 8..].copy_from_slice(&number.to_be_bytes());
        key
    }

    pub fn value(self, number: u64) -> Vec<u8> {
        value(number, self.value_bytes)
    }

    pub fn open(self, engine: &Engine, name: &str) -> Entries {
        let collection = engine.untyped(&(self.create)(engine, name).unwrap()).unwrap();
        Entries { kind: self, engine: engine.clone(), collection }
    }
}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} + {} bytes", self.name, self.key_bytes, self.value_bytes)
    }
}

/// No two numbers have the same value, and none has zeros, which is what a hole reads as.
pub fn value(number: u64, bytes: usize) -> Vec<u8> {
    let mut value = (!number).to_le_bytes().repeat(bytes.div_ceil(8));
    value.truncate(bytes);
    value
}

/// A collection of any kind, seen as bytes.
pub struct Entries {
    pub kind: Kind,
    engine: Engine,
    pub collection: BytesMap,
}

impl Entries {
    #[track_caller]
    pub fn put(&self, numbers: impl Iterator<Item = u64>) {
        self.put_sized(numbers, self.kind.value_bytes).unwrap();
    }

    pub fn put_sized(&self, numbers: impl Iterator<Item = u64>, value_bytes: usize) -> Result<()> {
        let entry = |number| (self.kind.key(number), value(number, value_bytes));
        pieces(numbers, self.kind.key_bytes + value_bytes)
            .try_for_each(|piece| self.collection.put_many(piece.into_iter().map(entry)))
    }

    /// One batch that puts them all.
    pub fn batch(&self, numbers: impl Iterator<Item = u64>) -> Batch {
        let mut batch = Batch::new();
        for number in numbers {
            batch.put(&self.collection, &self.kind.key(number), &self.kind.value(number));
        }
        batch
    }

    #[track_caller]
    pub fn delete(&self, numbers: impl Iterator<Item = u64>) {
        for piece in pieces(numbers, self.kind.entry_bytes() as usize) {
            let mut batch = Batch::new();
            for number in piece {
                batch.delete(&self.collection, &self.kind.key(number));
            }
            self.engine.commit(batch).unwrap();
        }
    }

    /// Iterates over the whole collection, which has to hold just these ascending numbers.
    #[track_caller]
    pub fn assert_holds(&self, numbers: impl Iterator<Item = u64>) {
        let number_of = |entry: Result<(Bytes, Bytes)>| {
            let (key, value) = entry.unwrap();
            let number = u64::from_be_bytes(*key.last_chunk().unwrap());
            assert!(*value == *self.kind.value(number), "entry {number} has the wrong value");
            number
        };
        let info = self.collection.info();
        let found: Vec<_> = if info.ordered {
            self.engine.untyped::<Ordered>(&info).unwrap().iter().map(number_of).collect()
        } else {
            let mut found: Vec<_> = self.collection.iter().map(number_of).collect();
            found.sort_unstable();
            found
        };
        assert_eq!(self.collection.len(), found.len());
        assert!(numbers.eq(found.iter().copied()), "the {} keys are the wrong ones", found.len());
        // A scan of a map does not look keys up, so it would not notice an index that is wrong.
        for &number in found.iter().step_by(found.len() / 1000 + 1) {
            let value = self.collection.get(&self.kind.key(number)).unwrap();
            assert!(value.as_deref() == Some(&self.kind.value(number)), "cannot get {number}");
        }
    }
}

fn pieces(
    mut numbers: impl Iterator<Item = u64>,
    entry_bytes: usize,
) -> impl Iterator<Item = Vec<u64>> {
    let length = PIECE_BYTES / (entry_bytes + 64);
    iter::repeat_with(move || numbers.by_ref().take(length).collect::<Vec<_>>())
        .take_while(|piece| !piece.is_empty())
}
