//! Point reads: from the shard's memory where that can be done without waiting, else by asking it.

use std::sync::Arc;

use pinslot_ring::Buffer;

use super::expiry::ReadTime;
use super::{Partition, RawCollection};
use crate::bytes::Bytes;
use crate::error::{Damage, DamageKind, Error, Result};
use crate::format::name::FileName;
use crate::format::slot::{BlobRef, Shape, Stored};
use crate::ids::ShardId;
use crate::link::changed::ChangedKeys;
use crate::link::ops::{Op, Ops, Verb};
use crate::link::reply::Receipt;
use crate::link::request::{Fetched, Get, Lease, Read, Task};
use crate::link::write_buffer::BufferedWrite;
use crate::memory::pages::Touch;
use crate::memory::shared_table::Peek;

/// How many keys of a `get_many` have their cache misses overlapped.
const PREFETCH_KEYS: usize = 32;
/// How many keys go to a shard in one request.
pub const REQUEST_KEYS_MAX: usize = 256;
/// A slot that is being written, or a batch that is being published, is over sooner than a
/// request to the shard would be.
const ATTEMPTS: usize = 3;

/// The snapshot to read, or `None` for the live collection.
pub type AsOf<'a> = Option<&'a Arc<ChangedKeys>>;

/// Keys to ask a shard for, and the positions in the result that they fill.
type Lookup = (ShardId, Ops, Vec<usize>);

/// Keys that a shard has been asked for.
struct Asked {
    receipt: Receipt<Vec<Option<Fetched>>>,
    /// If their collection is expiring: when they were, and the keys, to ask again.
    expiry: Option<(ReadTime, Ops)>,
}

impl RawCollection {
    /// The fastest read of the live collection, which gives up on anything unusual. The collection
    /// must not be expiring.
    #[inline(always)]
    pub fn glance<T>(
        &self,
        shape: Shape,
        key: &[u8],
        take: impl Fn(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let Partition { port, shared } =
            &self.entry.partitions[self.entry.router.shard_of(key).index()];
        let op = self.get_op(key);
        if !port.barrier.is_lowered()
            || port.write_buffer.as_ref().is_some_and(|write_buffer| !write_buffer.is_clear(&op))
        {
            return None;
        }
        let value = shared.glance(shape, key, op.hash, take)?;
        self.entry.is_alive().then_some(value)
    }

    /// Reads without waiting, or gives up. `shape` is the collection's, unless that is expiring.
    #[inline]
    pub fn peek<T>(
        &self,
        shape: Shape,
        key: &[u8],
        snapshot: AsOf<'_>,
        touch: Touch,
        take: impl Fn(Stored<'_>) -> Option<T>,
    ) -> Peek<T> {
        let partition = &self.entry.partitions[self.entry.router.shard_of(key).index()];
        self.peek_in(partition, shape, self.get_op(key), snapshot, touch, take)
    }

    #[inline(always)]
    fn get_op<'a>(&self, key: &'a [u8]) -> Op<'a> {
        let (collection, hash) = (self.entry.id, self.core.seed.hash(key));
        Op { verb: Verb::Get, collection, hash, key, value: Stored::EMPTY }
    }

    #[inline(always)]
    fn peek_in<T>(
        &self,
        partition: &Partition,
        shape: Shape,
        op: Op<'_>,
        snapshot: AsOf<'_>,
        touch: Touch,
        take: impl Fn(Stored<'_>) -> Option<T>,
    ) -> Peek<T> {
        if !partition.port.barrier.is_lowered() {
            return Peek::Unknown;
        }
        if self.entry.is_expiring {
            return self.peek_expiring(partition, op, snapshot, touch, take);
        }
        self.peek_past_barrier(partition, shape, op, snapshot, touch, take)
    }

    #[inline(never)]
    fn peek_expiring<T>(
        &self,
        partition: &Partition,
        op: Op<'_>,
        snapshot: AsOf<'_>,
        touch: Touch,
        take: impl Fn(Stored<'_>) -> Option<T>,
    ) -> Peek<T> {
        let time = self.read_time(partition.port.id, snapshot).expect("it is expiring");
        let judge = |value: Stored<'_>| match value.deadline() {
            deadline if time.has_expired(deadline) => Some(None),
            deadline if time.is_due(deadline) => None,
            _ => take(value).map(Some),
        };
        match self.peek_past_barrier(partition, self.entry.shape, op, snapshot, touch, judge) {
            Peek::Found(Some(value)) => Peek::Found(value),
            Peek::Found(None) | Peek::Absent => Peek::Absent,
            Peek::Unknown => Peek::Unknown,
        }
    }

    /// This finds even an entry that has expired.
    #[inline(always)]
    pub(super) fn peek_past_barrier<T>(
        &self,
        Partition { port, shared }: &Partition,
        shape: Shape,
        op: Op<'_>,
        snapshot: AsOf<'_>,
        touch: Touch,
        take: impl Fn(Stored<'_>) -> Option<T>,
    ) -> Peek<T> {
        let began = self.core.generation.current();
        // All that is still queued came after any snapshot.
        let write_buffer = port
            .write_buffer
            .as_ref()
            .filter(|write_buffer| snapshot.is_none() && !write_buffer.is_clear(&op));
        let found = match write_buffer
            .and_then(|write_buffer| write_buffer.find(&op))
            .as_ref()
            .map(BufferedWrite::value)
        {
            Some(Some(value)) => take(value).map_or(Peek::Unknown, Peek::Found),
            Some(None) => Peek::Absent,
            None => shared.peek(shape, op.key, op.hash, touch, take),
        };
        // Both are checked after the read, so that they vouch for it.
        let is_current =
            snapshot.is_none_or(|changed| changed.is_unchanged(port.id, op.collection, op.hash));
        if is_current && self.is_alive_since(began) { found } else { Peek::Unknown }
    }

    /// The value as the shard holds it: a blob is not read.
    pub async fn fetch(&self, key: &[u8], snapshot: AsOf<'_>) -> Result<Option<Fetched>> {
        let (shard, op) = self.op(Verb::Get, key, Stored::EMPTY)?;
        for _ in 0..ATTEMPTS {
            match self.peek(self.entry.shape, key, snapshot, Touch::Reference, Fetched::inline) {
                Peek::Found(value) => return Ok(Some(value)),
                Peek::Absent => return Ok(None),
                // The shard that has a batch to publish may be waiting for this very core.
                Peek::Unknown if !self.port(shard).barrier.is_lowered() => std::thread::yield_now(),
                Peek::Unknown => std::hint::spin_loop(),
            }
        }
        Ok(self.look_up(shard, Ops::one(op), snapshot).await?.pop().flatten())
    }

    pub async fn get(&self, key: &[u8], snapshot: AsOf<'_>) -> Result<Option<Bytes>> {
        let fetched = self.fetch(key, snapshot).await?;
        self.load_optional(key, fetched).await
    }

    /// `keys` holds ops, and `shards` the shard of each. `take` converts a value.
    pub async fn get_many<T>(
        &self,
        (keys, shards): (&Ops, &[ShardId]),
        snapshot: AsOf<'_>,
        take: impl Fn(&[u8]) -> Option<T>,
        convert: impl Fn(Bytes) -> Result<T>,
    ) -> Result<Vec<Option<T>>> {
        let began = self.core.generation.current();
        let (mut values, unknown) = self.peek_many(keys, shards, snapshot, take);
        // Everything is asked for before anything is awaited, to fill the device's queue.
        let mut requests = Vec::new();
        for (shard, keys, positions) in unknown {
            requests.push((shard, self.ask(shard, keys, snapshot).await?, positions));
        }
        let mut downloads = Vec::new();
        for (shard, asked, positions) in requests {
            for (at, fetched) in positions.into_iter().zip(self.collect(shard, asked).await?) {
                match fetched {
                    None => {}
                    Some(Fetched::Inline(bytes)) => {
                        values[at] = Some(convert(Bytes::inline(bytes))?)
                    }
                    Some(Fetched::Blob(blob)) => {
                        downloads.push((at, *blob, self.download(shard, blob).await?))
                    }
                }
            }
        }
        for (at, blob, receipt) in downloads {
            values[at] = Some(convert(self.finish_download(shards[at], blob, receipt).await?)?);
        }
        self.core.generation.check(began).map(|()| values)
    }

    /// Returns what could be read, and lookups for the rest.
    fn peek_many<T>(
        &self,
        keys: &Ops,
        shards: &[ShardId],
        snapshot: AsOf<'_>,
        take: impl Fn(&[u8]) -> Option<T>,
    ) -> (Vec<Option<T>>, Vec<Lookup>) {
        let (shape, partitions) = (self.entry.shape, &self.entry.partitions);
        let (mut values, mut cursor) = (Vec::with_capacity(shards.len()), Default::default());
        let (mut unknown, mut filling) = (Vec::new(), vec![None; partitions.len()]);
        for shards in shards.chunks(PREFETCH_KEYS) {
            let block = || {
                shards.iter().map(|shard| &partitions[shard.index()]).zip(keys.iter_from(cursor))
            };
            block().for_each(|(partition, op)| partition.shared.prefetch_index(op.hash));
            block().for_each(|(partition, op)| _ = partition.shared.prefetch_slot(shape, op.hash));
            for (&shard, op) in shards.iter().zip(keys.advance(&mut cursor)) {
                let (partition, inline) =
                    (&partitions[shard.index()], |value: Stored<'_>| take(value.inline()?));
                let found = self.peek_in(partition, shape, op, snapshot, Touch::Reference, inline);
                if matches!(found, Peek::Unknown) {
                    let at = *filling[shard.index()].get_or_insert_with(|| {
                        unknown.push((shard, Ops::default(), Vec::new()));
                        unknown.len() - 1
                    });
                    let (_, request, positions) = &mut unknown[at];
                    request.push(op);
                    positions.push(values.len());
                    filling[shard.index()].take_if(|_| positions.len() == REQUEST_KEYS_MAX);
                }
                values.push(if let Peek::Found(value) = found { Some(value) } else { None });
            }
        }
        (values, unknown)
    }

    /// Asks a shard for the values of `keys`, and waits for them.
    pub async fn look_up(
        &self,
        shard: ShardId,
        keys: Ops,
        snapshot: AsOf<'_>,
    ) -> Result<Vec<Option<Fetched>>> {
        let began = self.core.generation.current();
        let values = self.collect(shard, self.ask(shard, keys, snapshot).await?).await?;
        self.core.generation.check(began).map(|()| values)
    }

    /// The same for the live collection, with even the entries that have expired.
    pub async fn look_up_stored(&self, shard: ShardId, keys: Ops) -> Result<Vec<Option<Fetched>>> {
        let began = self.core.generation.current();
        let values = self.answer(shard, self.request(shard, keys, None).await?).await?;
        self.core.generation.check(began).map(|()| values)
    }

    async fn ask(&self, shard: ShardId, keys: Ops, snapshot: AsOf<'_>) -> Result<Asked> {
        let expiry = self.read_time(shard, snapshot).map(|time| (time, keys.clone()));
        Ok(Asked { receipt: self.request(shard, keys, snapshot).await?, expiry })
    }

    async fn collect(&self, shard: ShardId, asked: Asked) -> Result<Vec<Option<Fetched>>> {
        let mut values = self.answer(shard, asked.receipt).await?;
        let Some((mut time, keys)) = asked.expiry else { return Ok(values) };
        // Nothing is due in a snapshot.
        if values.iter().flatten().any(|value| time.is_due(self.deadline_of(value))) {
            time = Box::pin(self.expire_due(shard)).await?;
            values = Box::pin(self.look_up_stored(shard, keys)).await?;
        }
        for value in &mut values {
            value.take_if(|value| time.has_expired(self.deadline_of(value)));
        }
        Ok(values)
    }

    async fn request(
        &self,
        shard: ShardId,
        keys: Ops,
        snapshot: AsOf<'_>,
    ) -> Result<Receipt<Vec<Option<Fetched>>>> {
        self.entry.check_alive()?;
        let snapshot = snapshot.cloned();
        self.port(shard).post_read(|reply| Read::Get(Get { keys, snapshot, reply })).await
    }

    pub async fn answer<T>(&self, shard: ShardId, receipt: Receipt<T>) -> Result<T> {
        let answer = self.port(shard).answer(receipt).await;
        // A follower may have begun to discard its data since the request was sent.
        if self.entry.is_incomplete() {
            return Err(Error::CatchingUp);
        }
        answer.map_err(|error| self.entry.named(error))
    }

    pub async fn load_optional(
        &self,
        key: &[u8],
        fetched: Option<Fetched>,
    ) -> Result<Option<Bytes>> {
        match fetched {
            Some(fetched) => self.load(self.entry.router.shard_of(key), fetched).await.map(Some),
            None => Ok(None),
        }
    }

    /// The whole of a value, reading it if it is a blob.
    pub async fn load(&self, shard: ShardId, fetched: Fetched) -> Result<Bytes> {
        match fetched {
            Fetched::Inline(bytes) => Ok(Bytes::inline(bytes)),
            Fetched::Blob(blob) => {
                self.finish_download(shard, *blob, self.download(shard, blob).await?).await
            }
        }
    }

    async fn download(&self, shard: ShardId, blob: Lease) -> Result<Receipt<Buffer>> {
        let collection = self.entry.id;
        self.port(shard).post_read(|reply| Read::Download { collection, blob, reply }).await
    }

    async fn finish_download(
        &self,
        shard: ShardId,
        blob: BlobRef,
        receipt: Receipt<Buffer>,
    ) -> Result<Bytes> {
        check_blob(blob, self.answer(shard, receipt).await?, |offset, kind| {
            let path = self.core.path.join(FileName::Blobs(shard, self.entry.id).to_string());
            Damage { path, offset, kind }
        })
    }

    /// Waits until the shard's memory holds every acknowledged write, and no part of a batch.
    pub async fn catch_up(&self, shard: ShardId) -> Result<()> {
        let port = self.port(shard);
        if port.is_caught_up() {
            self.entry.check_alive()
        } else if port.write_buffer.is_some() {
            port.ask(Task::CatchUp).await.and_then(|()| self.entry.check_alive())
        } else {
            self.await_publishing(shard).await
        }
    }

    /// Waits for the end of a round: a shard publishes all that it can before it serves a read.
    pub async fn await_publishing(&self, shard: ShardId) -> Result<()> {
        self.answer(shard, self.request(shard, Ops::default(), None).await?).await.map(drop)
    }

    /// If a shard cannot catch up, it counts with what it has.
    pub async fn len(&self) -> usize {
        let (began, mut total) = (self.core.generation.current(), 0);
        for shard in self.core.all_shards().iter() {
            let _ = self.catch_up(shard).await;
            total += self.len_on(shard).await as usize;
        }
        if self.is_alive_since(began) { total } else { 0 }
    }
}

/// The value in `buffer`, which has been read from where `blob` says.
pub fn check_blob(
    blob: BlobRef,
    buffer: Buffer,
    damage: impl FnOnce(u64, DamageKind) -> Damage,
) -> Result<Bytes> {
    let value = Bytes::from_buffer(buffer, blob.bytes.get() as usize);
    if crc32fast::hash(&value) == blob.crc.get() {
        return Ok(value);
    }
    Err(damage(blob.offset.get(), DamageKind::Checksum).into())
}
