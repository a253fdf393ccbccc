//! What one transaction has read and written so far, and the limits on that.

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::overlay::{EntryId, Value};
use crate::bytes::Bytes;
use crate::client::atomic::LARGE_BYTES_MAX;
use crate::client::expiry::ReadTime;
use crate::error::{Error, Result};
use crate::format::journal::BATCH_BYTES_MAX;
use crate::ids::{CollectionId, KeyHash, ShardId, ShardSet, Time};
use crate::link::fetched::Lease;
use crate::link::key_interval::KeyInterval;
use crate::memory::ordered::KeyBytes;

const READ_BYTES_MAX: usize = 64 << 20;
/// What a key that is read counts for, beyond its bytes and its value's.
pub const READ_OVERHEAD_BYTES: usize = 192;
/// What a scan counts for. Each one is checked against every write.
pub const SCAN_BYTES: usize = 4096;
/// Up to this many keys are found faster by comparing them all.
const UNINDEXED_KEYS_MAX: usize = 8;

/// A key's position in a [`Footprint`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyNo(pub usize);

/// A key that the transaction has touched.
pub struct Access {
    pub collection: CollectionId,
    pub shard: ShardId,
    pub hash: KeyHash,
    pub key: KeyBytes,
    /// Its entry in the overlay, once that is held.
    pub entry: Option<EntryId>,
    /// The entry's version when the attempt was added to its readers.
    pub registered_at: Option<u64>,
    /// What the key held before the transaction.
    pub read: Option<Value>,
    /// That had expired, so the closure is not shown it.
    pub has_expired: bool,
    pub loaded: Option<Box<Loaded>>,
    pub written: Option<Written>,
}

impl Access {
    /// What it has written, or else read. That is `None` for a large value that is not uploaded yet.
    #[inline]
    pub fn value(&self) -> Option<&Value> {
        let read = self.read.as_ref().map(|read| if self.has_expired { &None } else { read });
        self.written.as_ref().map_or(read, |written| written.value.as_ref())
    }

    /// Whether it has been read or written, and not just fetched ahead.
    #[inline]
    pub fn is_used(&self) -> bool {
        self.read.is_some() || self.written.is_some()
    }
}

/// The contents of a blob that the key has held.
pub struct Loaded {
    pub blob: Lease,
    pub contents: Bytes,
    /// It counts towards the limit only once the closure has asked for it.
    pub is_counted: bool,
}

pub struct Written {
    /// A large value has none until it has been uploaded.
    pub value: Option<Value>,
    pub large: Option<Box<Bytes>>,
    pub journal_bytes: usize,
}

/// A range in which the transaction has seen every key.
pub struct Scanned {
    pub collection: CollectionId,
    pub interval: KeyInterval,
    /// How many keys it had before the transaction, on each shard that can have any.
    pub counts: SmallVec<[(ShardId, u32); 2]>,
}

#[derive(Default)]
pub struct Footprint {
    pub keys: Vec<Access>,
    index: HashTable<KeyNo>,
    /// So many of the first keys are sure to have entries.
    pub held_keys: usize,
    pub scans: Vec<Scanned>,
    /// A part of what it has scanned in which it sees no key. Later scans can start beyond that, so
    /// that taking the first key again and again does not pass all the earlier ones each time.
    pub emptied: Option<(CollectionId, KeyInterval)>,
    /// The shards that it has read from.
    pub read_shards: ShardSet,
    /// It has read a value that a queued transaction wrote.
    pub has_read_queued: bool,
    /// What times to live are counted from, once that has been needed.
    pub time: Option<Time>,
    /// When the first of the entries that it has seen will expire, if any will.
    pub first_deadline: Option<Time>,
    /// The shards on which it has had all expire that was due.
    pub expired_on: SmallVec<[(ShardId, ReadTime); 2]>,
    pub read_bytes: usize,
    pub journal_bytes: usize,
    pub large_bytes: usize,
}

impl Footprint {
    #[inline]
    pub fn find(&self, collection: CollectionId, hash: KeyHash, key: &[u8]) -> Option<KeyNo> {
        let is_it = |it: &Access| it.hash == hash && it.collection == collection && *it.key == *key;
        match self.keys.len() {
            ..=UNINDEXED_KEYS_MAX => self.keys.iter().position(is_it).map(KeyNo),
            _ => self.index.find(hash.0, |at| is_it(&self.keys[at.0])).copied(),
        }
    }

    /// Adds a key that it does not have.
    #[inline]
    pub fn add(
        &mut self,
        collection: CollectionId,
        shard: ShardId,
        hash: KeyHash,
        key: &[u8],
    ) -> KeyNo {
        self.keys.push(Access {
            collection,
            shard,
            hash,
            key: KeyBytes::from_slice(key),
            entry: None,
            registered_at: None,
            read: None,
            has_expired: false,
            loaded: None,
            written: None,
        });
        if self.keys.len() > UNINDEXED_KEYS_MAX {
            self.extend_index();
        }
        KeyNo(self.keys.len() - 1)
    }

    fn extend_index(&mut self) {
        let hash = |at: &KeyNo| self.keys[at.0].hash.0;
        for at in (self.index.len()..self.keys.len()).map(KeyNo) {
            self.index.insert_unique(hash(&at), at, hash);
        }
    }

    /// Sets or clears what is written to a key.
    #[inline]
    pub fn write(&mut self, at: KeyNo, written: Option<Written>) {
        let sizes = |written: &Option<Written>| {
            let large_bytes = |it: &Written| it.large.as_ref().map_or(0, |large| large.len());
            written.as_ref().map_or((0, 0), |it| (it.journal_bytes, large_bytes(it)))
        };
        let (old, new) = (sizes(&self.keys[at.0].written), sizes(&written));
        self.journal_bytes = self.journal_bytes + new.0 - old.0;
        self.large_bytes = self.large_bytes + new.1 - old.1;
        let access = &mut self.keys[at.0];
        access.written = written;
        self.emptied.take_if(|(of, range)| *of == access.collection && range.contains(&access.key));
    }

    pub fn has_writes(&self) -> bool {
        self.journal_bytes > 0
    }

    pub fn discard_writes(&mut self) {
        (0..self.keys.len()).for_each(|at| self.write(KeyNo(at), None));
    }

    pub fn discard_scans(&mut self) {
        self.read_bytes -= SCAN_BYTES * self.scans.len();
        self.scans.clear();
        self.emptied = None;
    }

    /// About what it adds to a bundle, at most.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.read_bytes + self.journal_bytes
    }

    #[inline]
    pub fn used(&self) -> impl Iterator<Item = &Access> {
        self.keys.iter().filter(|access| access.is_used())
    }

    #[inline]
    pub fn shards(&self) -> ShardSet {
        let scanned =
            self.scans.iter().flat_map(|scan| scan.counts.iter().map(|&(shard, _)| shard));
        self.used().map(|access| access.shard).chain(scanned).collect()
    }

    #[inline]
    pub fn check_limits(&self) -> Result<()> {
        check_limit("reads", self.read_bytes, READ_BYTES_MAX)?;
        check_limit("writes", self.journal_bytes, BATCH_BYTES_MAX)?;
        check_limit("large values", self.large_bytes, LARGE_BYTES_MAX)
    }

    /// Its entries must already have been released.
    #[inline]
    pub fn clear(&mut self) {
        self.keys.clear();
        self.index.clear();
        self.scans.clear();
        self.expired_on.clear();
        (self.emptied, self.time, self.first_deadline) = (None, None, None);
        (self.held_keys, self.read_shards) = (0, ShardSet::default());
        (self.has_read_queued, self.read_bytes, self.journal_bytes, self.large_bytes) =
            Default::default();
    }
}

#[inline]
fn check_limit(what: &str, bytes: usize, bytes_max: usize) -> Result<()> {
    if bytes <= bytes_max {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "the transaction is too large: its {what} take more than the limit of {} MiB; split it",
        bytes_max >> 20
    )))
}
