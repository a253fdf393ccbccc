//! What an attempt does that takes time: waiting for shards and bundles, and moving values to and
//! from the disk.

use super::attempt::Attempt;
use super::footprint::{KeyNo, Loaded, Written};
use super::halt::{Fetch, Halt, Need, Waiting};
use crate::client::read::REQUEST_KEYS_MAX;
use crate::error::{Error, Result};
use crate::link::barrier::Author;
use crate::link::fetched::Fetched;
use crate::link::ops::Ops;
use crate::link::request::{Get, Read};
use crate::link::wait::block_on;

/// A batch that is being published is over sooner than a request to the shard would be.
const YIELDS_MAX: usize = 3;
/// An attempt that waits more often than this for one read is losing to plain writes.
const STALLS_MAX: usize = 8;
const BLOB_BYTES_AHEAD_MAX: usize = 16 << 20;

impl Attempt {
    /// Repeats `step` until it succeeds, or ends the closure's run.
    #[inline]
    pub(super) fn persist<T>(
        &mut self,
        mut step: impl FnMut(&mut Self) -> Result<T, Halt>,
    ) -> Result<T> {
        let mut tries = 0;
        loop {
            match step(self) {
                Ok(output) => return Ok(output),
                // The shard may be waiting for this very core.
                Err(Halt::Wait(Need::Shard(_))) if tries < YIELDS_MAX => std::thread::yield_now(),
                Err(Halt::Wait(need)) if self.waiting == Waiting::Blocks => {
                    self.block_for(need).map_err(|halt| self.stop(halt))?;
                }
                Err(halt) => return Err(self.stop(halt)),
            }
            tries += 1;
        }
    }

    #[cold]
    fn block_for(&mut self, need: Need) -> Result<(), Halt> {
        block_on(self.wait(need))
    }

    #[cold]
    pub(super) fn stop(&mut self, halt: Halt) -> Error {
        self.halt = Some(halt);
        self.halt_error()
    }

    #[cold]
    pub(super) fn halt_error(&self) -> Error {
        if let Some(Halt::Fail(error)) = &self.halt { error.clone() } else { Error::Restart }
    }

    /// Gets what a step lacked. The attempt keeps its reads meanwhile, and holds nobody up.
    pub(super) async fn wait(&mut self, need: Need) -> Result<(), Halt> {
        self.stalls += 1;
        // One with priority has done what it can about busy shards, and only loses by starting over.
        let is_patient = matches!(need, Need::Shard(_))
            && self.priority.as_ref().is_some_and(|it| it.is_in_force());
        if self.stalls > STALLS_MAX && !is_patient {
            return Err(Halt::Conflict(Author::Plain));
        }
        match need {
            Need::Shard(shard) => {
                // A shard serves reads only between rounds.
                let get = |reply| Read::Get(Get { keys: Ops::default(), snapshot: None, reply });
                self.core.ports()[shard.index()].read(get).await?;
            }
            Need::Bundle(key, bundle) => {
                let port = &self.core.ports()[self.footprint.keys[key.0].shard.index()];
                port.check_caller()?;
                port.await_shard(bundle.await_fate()).await?;
            }
            Need::Expiry(key) => self.expire_due(key).await?,
            Need::Values(Fetch { key, ahead, with_blobs }) => {
                self.fetch(&[key]).await?;
                if with_blobs {
                    self.download(key).await?;
                }
                // Only the key that is needed may fail the transaction.
                let _ = self.fetch_ahead(&ahead).await;
            }
        }
        Ok(())
    }

    /// Puts the values of `keys`, which share a collection and a shard, into the overlay.
    async fn fetch(&mut self, keys: &[KeyNo]) -> Result<()> {
        self.core.check_process()?;
        let first = &self.footprint.keys[keys[0].0];
        let (raw, shard) = (self.collection(first.collection).clone(), first.shard);
        let (mut ops, mut unknown) = (Ops::default(), Vec::new());
        {
            let mut sequencer = raw.core.sequencer();
            for &at in keys {
                let id = self.hold(&mut sequencer, at);
                if sequencer.overlay[id].value.is_none() {
                    ops.push(self.op(at));
                    unknown.push((id, sequencer.overlay[id].version));
                }
            }
        }
        if unknown.is_empty() {
            return Ok(());
        }
        let values = raw.look_up_stored(shard, ops).await?;
        let mut sequencer = raw.core.sequencer();
        for ((id, version), value) in unknown.into_iter().zip(values) {
            let entry = &mut sequencer.overlay[id];
            if entry.version == version {
                entry.value = Some(value);
            }
        }
        Ok(())
    }

    async fn fetch_ahead(&mut self, keys: &[KeyNo]) -> Result<()> {
        let mut blob_bytes = 0;
        for keys in keys.chunks(REQUEST_KEYS_MAX) {
            self.fetch(keys).await?;
            // A closure that can block loses nothing by loading its blobs as it comes to them.
            for &key in if self.waiting == Waiting::Restarts { keys } else { &[] } {
                blob_bytes += self.download(key).await?;
                if blob_bytes > BLOB_BYTES_AHEAD_MAX {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Loads the key's value if it is a blob, and returns its size.
    async fn download(&mut self, at: KeyNo) -> Result<usize> {
        let access = &self.footprint.keys[at.0];
        let newest = || self.core.sequencer().overlay[access.entry?].value.clone();
        let Some(Some(Fetched::Blob(blob))) = access.read.clone().or_else(newest) else {
            return Ok(0);
        };
        if access.loaded.as_ref().is_none_or(|loaded| loaded.blob != blob) {
            let raw = self.collection(access.collection);
            let contents = raw.load(access.shard, Fetched::Blob(blob.clone())).await?;
            let loaded = Loaded { blob: blob.clone(), contents, is_counted: false };
            self.footprint.keys[at.0].loaded = Some(Box::new(loaded));
        }
        Ok(blob.bytes.get() as usize)
    }

    /// Writes its large values to the blob files, so that it has references to commit.
    pub(super) async fn upload(&mut self) -> Result<()> {
        let mut receipts = Vec::new();
        for (at, access) in self.footprint.keys.iter().enumerate() {
            if let Some(Written { value: None, large: Some(large), .. }) = &access.written {
                let raw = self.collection(access.collection);
                receipts.push((at, raw.upload(access.shard, large).await?));
            }
        }
        for (at, receipt) in receipts {
            let access = &self.footprint.keys[at];
            let lease = self.collection(access.collection).answer(access.shard, receipt).await?;
            let written = self.footprint.keys[at].written.as_mut().expect("it was just seen");
            written.value = Some(Some(Fetched::Blob(lease)));
        }
        Ok(())
    }
}
