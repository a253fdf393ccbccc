//! Serves one shard of one collection to an armdb follower.
//!
//! The follower writes the slot ids that it is sent, and silently skips an entry whose version is
//! not newer than its slot's. Nothing tells us its versions, and ours start again after a shrink,
//! so each connection counts its own. A follower that says it is empty is taken at its word, and
//! its count of applied entries is watched. Any other, and one that skips an entry, is *forced*:
//! the first write to each slot goes at three versions, and every vacant slot is cleared.
//!
//! The stream is brought to the very moment of each excerpt before that is sent, so a follower,
//! which serves reads all the while, never sees a key go back to an older value.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::SharedLeader;
use super::reach::Reach;
use super::roster::{Acknowledged, Identity};
use super::source::Source;
use super::tail::{self, Tail};
use crate::client::{Core, RawCollection};
use crate::error::{Error, Result};
use crate::format::journal::SlotWrite;
use crate::format::slot::{Head, Shape, Status};
use crate::ids::{ChangeNo, ShardId, SlotId};
use crate::link::backlog::Excerpt;
use crate::replication::socket::{Inbound, Outbound};
use crate::replication::wire::{Message, ShardInfo, SlotEntry, Version};

const BATCH_ENTRIES: u32 = 256;
const BATCH_BYTES: usize = 64 << 10;
const HEARTBEAT: Duration = Duration::from_secs(5);
/// How many slots are looked at, for vacant ones, between two looks at the stream.
const CLEARING_SLOTS: usize = 1024;

pub struct FollowRequest<'a> {
    pub name: &'a str,
    pub peer: SocketAddr,
    pub shard: ShardId,
    pub version: u8,
    pub is_empty: bool,
}

/// The collection, if armdb can hold it.
pub fn find(core: &Arc<Core>, name: &str) -> Result<RawCollection> {
    core.check_writable()?;
    let raw = core.collections()?.into_iter().find(|raw| raw.entry.name() == name);
    let raw = raw.ok_or_else(|| Error::NoSuchCollection(name.into()))?;
    if raw.entry.shape == Shape::Variable
        || raw.entry.is_expiring
        || raw.entry.router.prefix_bits > 255
    {
        return Err(Error::Invalid(format!(
            "armdb cannot hold {name:?}: it needs fixed widths, no expiry, and at most 255 prefix bits"
        )));
    }
    Ok(raw)
}

pub fn serve(
    shared: &SharedLeader,
    request: FollowRequest<'_>,
    inbound: &mut Inbound,
    out: &mut Outbound,
) -> Result<()> {
    let (FollowRequest { name, peer, shard, version, is_empty }, source) =
        (request, &shared.source);
    let (raw, head) = (find(&source.core, name)?, source.head());
    let Some(&start) = head.get(shard.index()) else {
        return Err(out.socket.fault(format!("the leader has no shard {shard}")));
    };
    let (reach, shape) = (Reach::load(&raw, shard)?, raw.entry.shape);
    let [key_bytes, value_bytes] = shape.widths();
    out.send(&Message::ShardInfo(ShardInfo {
        shard_count: raw.entry.router.shard_count,
        key_bytes: key_bytes.into(),
        value_bytes: value_bytes.into(),
        slot_bytes: (8 * shape.image_words(0, 0) as u16).into(),
        slot_count: reach.slots.into(),
        prefix_bits: raw.entry.router.prefix_bits as u8,
    }))?;
    let registration = shared.roster.register(peer, Identity::Host(peer.ip()));
    let (versions, entries, count, applied) = Default::default();
    let trust = if is_empty { Trust::Watched } else { Trust::Forced };
    let slots = Slots { inbound, out, shard, reach, trust, versions, entries, count, applied };
    let tail = source.tail(shard, start);
    let mut sender = ArmdbSender { source, raw, tail, slots, has_resets: version >= 2 };

    // The follower's count goes on from earlier connections. An empty batch asks for it.
    sender.slots.exchange()?;
    let scanned = sender.scan()?;
    sender.slots.out.send(&Message::CaughtUp { shard, scanned })?;
    if !is_empty {
        // A follower may remove what the scan has left out only now. Its answer comes after that.
        sender.slots.exchange()?;
    }
    loop {
        // In this order, so that no revision is acknowledged in which another has the name.
        let revision = source.revision()?;
        sender.raw.entry.check_alive()?;
        if sender.raw.entry.name() != name {
            return Err(Error::NoSuchCollection(name.into()));
        }
        sender.drain(sender.tail.head())?;
        sender.slots.flush()?;
        if sender.slots.trust == Trust::Broken {
            sender.slots.trust = Trust::Forced;
            sender.slots.versions.clear();
            sender.scan()?;
        }
        registration.acknowledge(Acknowledged::Shard(shard, sender.tail.next, revision));
        sender.slots.out.keep_alive(HEARTBEAT)?;
        shared.idle(|| {
            sender.tail.head() > sender.tail.next || source.revision().ok() != Some(revision)
        })?;
        // Heartbeats come whether or not a batch is waiting for its answer.
        sender.slots.inbound.skip_heartbeats()?;
    }
}

struct ArmdbSender<'a> {
    source: &'a Source,
    raw: RawCollection,
    tail: Tail,
    slots: Slots<'a>,
    has_resets: bool,
}

impl ArmdbSender<'_> {
    /// Returns how many slots were occupied.
    fn scan(&mut self) -> Result<u64> {
        let (mut next, mut scanned) = (Some(SlotId(0)), 0);
        while let Some(from) = next {
            let excerpt = self.excerpt(from)?;
            for (write, image) in tail::slots(&excerpt.images) {
                scanned += 1;
                if !self.slots.is_known(write.slot) {
                    self.slots.mirror(&self.raw, write, image)?;
                }
            }
            next = excerpt.next;
        }
        if self.slots.trust == Trust::Forced {
            (0..self.slots.reach.slots)
                .step_by(CLEARING_SLOTS)
                .try_for_each(|at| self.clear(at))?;
        }
        self.slots.flush().map(|()| scanned)
    }

    /// Clears the slots that the scan and the stream have left out, and which are thus vacant.
    fn clear(&mut self, start: u32) -> Result<()> {
        let vacant = |slots: &Slots<'_>| -> Vec<_> {
            (start..).take(CLEARING_SLOTS).map(SlotId).filter(|&it| !slots.is_known(it)).collect()
        };
        if self.has_resets || vacant(&self.slots).is_empty() {
            self.drain(self.tail.head())?;
            let mut vacant = vacant(&self.slots).into_iter();
            return vacant.try_for_each(|slot| self.slots.write(slot, Status::Free, &[], &[]));
        }
        // In version 1 a deletion has to name the slot's key, which we do not know; but a write
        // evicts it. So a live entry passes through each slot, goes home, and is deleted there.
        let excerpt = self.excerpt(SlotId(0))?;
        let (shape, vacant) = (self.raw.entry.shape, vacant(&self.slots));
        let live = tail::slots(&excerpt.images).next();
        let (key, value) = match live.and_then(|(_, image)| shape.decode(image)) {
            Some(record) => (record.key.to_vec(), record.value.bytes().to_vec()),
            None => (self.any_key(), vec![0; shape.widths()[1].into()]),
        };
        for slot in vacant.iter().copied().chain(live.map(|(home, _)| home.slot)) {
            self.slots.write(slot, Status::Occupied, &key, &value)?;
        }
        vacant.into_iter().try_for_each(|slot| self.slots.write(slot, Status::Deleted, &key, &[]))
    }

    /// A key of this shard, to stand in for a live one when it has none.
    fn any_key(&self) -> Vec<u8> {
        let key_bytes = self.raw.entry.shape.widths()[0].into();
        let key =
            |seed: u16| seed.to_le_bytes().into_iter().cycle().take(key_bytes).collect::<Vec<_>>();
        let is_ours = |key: &Vec<u8>| self.raw.entry.router.shard_of(key) == self.slots.shard;
        (0..=u16::MAX).map(key).find(is_ours).unwrap_or_else(|| key(0))
    }

    fn excerpt(&mut self, from: SlotId) -> Result<Excerpt> {
        let excerpt = self.source.excerpt(&self.raw, self.slots.shard, from)?;
        self.drain(excerpt.at).map(|()| excerpt)
    }

    fn drain(&mut self, end: ChangeNo) -> Result<()> {
        while self.tail.next < end {
            if self.tail.clears()? == Some(self.raw.entry.id) {
                // The protocol cannot say so, but the next connection clears every vacant slot.
                return Err(self.slots.out.socket.fault("the collection has been cleared"));
            }
            self.tail.step(&mut |write, image, _| self.slots.mirror(&self.raw, write, image))?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trust {
    Watched,
    /// It has skipped an entry, and has to be scanned again.
    Broken,
    Forced,
}

/// The follower's slots, as far as this connection has set them.
struct Slots<'a> {
    inbound: &'a mut Inbound,
    out: &'a mut Outbound,
    shard: ShardId,
    reach: Reach,
    trust: Trust,
    versions: Vec<Option<Version>>,
    entries: Vec<u8>,
    count: u32,
    applied: u64,
}

impl Slots<'_> {
    fn is_known(&self, slot: SlotId) -> bool {
        self.versions.get(slot.index()).is_some_and(Option::is_some)
    }

    fn mirror(&mut self, raw: &RawCollection, write: SlotWrite, image: &[u64]) -> Result<()> {
        if write.collection != raw.entry.id {
            return Ok(());
        }
        let record = raw.entry.shape.decode(image).expect("the shard encoded it");
        match Head(image[0]).status() {
            Status::Occupied => {
                self.write(write.slot, Status::Occupied, record.key, record.value.bytes())
            }
            _ if self.is_known(write.slot) => {
                self.write(write.slot, Status::Deleted, record.key, &[])
            }
            // The follower may have another key there. The scan will see to it.
            _ => Ok(()),
        }
    }

    fn write(&mut self, slot: SlotId, status: Status, key: &[u8], value: &[u8]) -> Result<()> {
        self.reach.extend(slot.index() + 1)?;
        self.versions.resize(self.versions.len().max(slot.index() + 1), None);
        let versions: &[Version] = match self.versions[slot.index()] {
            Some(last) => &[last.next()],
            None if self.trust == Trust::Forced => &Version::IRRESISTIBLE,
            None => &[Version::FIRST],
        };
        for &version in versions {
            SlotEntry { slot, version, status, key, value }.encode(&mut self.entries);
            self.versions[slot.index()] = Some(version);
            self.count += 1;
            if self.count >= BATCH_ENTRIES || self.entries.len() >= BATCH_BYTES {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if self.count > 0 {
            let expected = self.applied.wrapping_add(self.count.into());
            self.exchange()?;
            if self.trust == Trust::Watched && self.applied != expected {
                self.trust = Trust::Broken;
            }
        }
        Ok(())
    }

    /// Sends the batch, and waits for its answer.
    fn exchange(&mut self) -> Result<()> {
        let (shard, count) = (self.shard, std::mem::take(&mut self.count));
        self.out.send(&Message::SlotBatch { shard, count, entries: &self.entries })?;
        self.entries.clear();
        self.inbound.start_deadline();
        self.applied = loop {
            match self.inbound.receive()? {
                Message::Ack { applied, .. } => break applied,
                Message::Heartbeat => {}
                _ => return Err(self.out.socket.out_of_turn()),
            }
        };
        Ok(())
    }
}
