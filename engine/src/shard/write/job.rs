//! A write request, and how far it has got.

use super::plan::Plan;
use crate::error::Error;
use crate::ids::Time;
use crate::link::bundle::BundlePart;
use crate::link::coordinator::Participant;
use crate::link::ops::{OpCursor, Ops};
use crate::link::request::{Recipient, Retained, WriteMode};
use crate::link::write_buffer::Ticket;
use crate::shard::io::LoadId;

pub enum Origin {
    /// `cost` is what it was charged to the write lane.
    Request { reply: Recipient, retained: Option<Box<Retained>>, cost: usize },
    /// These were acknowledged when they were buffered, and so can be neither refused nor passed.
    WriteBuffer { end: Ticket },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Waiting,
    /// It has been at the head of the queue, and only it may be staged until it ends or is parked.
    Begun,
    /// It has been parked, and its keys are kept for it until it ends.
    HoldsKeys,
}

pub struct WriteJob {
    pub ops: Ops,
    pub mode: WriteMode,
    pub origin: Origin,
    pub standing: Standing,
    /// The first op that is not yet staged or, in an atomic request, planned.
    pub cursor: OpCursor,
    /// The first op whose slot has not been asked for.
    pub ahead: OpCursor,
    /// How many withdrawals there had been at its last turn.
    pub withdrawals_seen: u32,
    /// The time that it is judged by, once it has met an expiring table.
    pub time: Option<Time>,
    /// Most jobs never need this, and they are cheaper to move without it.
    pub held: Option<Box<Held>>,
}

/// What is kept of a job that is atomic, or has been held up.
#[derive(Default)]
pub struct Held {
    pub plans: Vec<Plan>,
    /// What the plans may add to a journal record.
    pub words_max: usize,
    /// What they may add to the indexes.
    pub index_bytes: usize,
    /// The load that it needs, while it keeps the head of the queue.
    pub awaited: Option<LoadId>,
    /// Why a load that it needed failed.
    pub refusal: Option<Error>,
}

impl WriteJob {
    #[inline]
    pub fn new(ops: Ops, mode: WriteMode, origin: Origin) -> Self {
        let (cursor, ahead, withdrawals_seen, time, held) = Default::default();
        let standing = Standing::Waiting;
        Self { ops, mode, origin, standing, cursor, ahead, withdrawals_seen, time, held }
    }

    pub fn is_acknowledged(&self) -> bool {
        matches!(self.origin, Origin::WriteBuffer { .. })
    }

    pub fn is_replicated(&self) -> bool {
        matches!(&self.origin, Origin::Request { retained: Some(it), .. } if it.is_replicated)
    }

    #[inline]
    pub fn bundle(&self) -> Option<&BundlePart> {
        if let Origin::Request { reply, .. } = &self.origin { reply.part() } else { None }
    }

    /// If it is a bundle, fetches its ops, and so ends the time in which transactions can join.
    #[inline]
    pub fn seal(&mut self) {
        if let Origin::Request { reply: Recipient::Bundle(part), cost, .. } = &mut self.origin
            && let Some(ops) = part.take()
        {
            // Each one that joined has been charged for what it added.
            *cost += ops.size_bytes() - part.first_bytes;
            self.ops = ops;
        }
    }

    /// Says whether it can be planned yet, as far as its time goes.
    #[inline]
    pub fn agree_on_time(&mut self) -> bool {
        let Origin::Request { retained: Some(retained), .. } = &mut self.origin else {
            return true;
        };
        let Some(rendezvous) = &mut retained.rendezvous else { return true };
        self.time = rendezvous.arrive();
        self.time.is_some()
    }

    /// Its part in a cross-shard batch, if it has promised the other shards to go through.
    pub fn vote(&self) -> Option<&Participant> {
        let WriteMode::CrossShard(participant) = &self.mode else { return None };
        participant.has_voted().then_some(participant)
    }

    /// Whether it may be parked while it waits for the disk. Parking gives up a job's plans, and a
    /// large batch that planned afresh after each miss might never finish.
    pub fn can_park(&self) -> bool {
        match self.mode {
            WriteMode::Each | WriteMode::Swap => true,
            WriteMode::Atomic => {
                self.ops.count() <= 2 && !self.bundle().is_some_and(BundlePart::keeps_place)
            }
            WriteMode::InOrder | WriteMode::CrossShard(_) => false,
        }
    }
}
