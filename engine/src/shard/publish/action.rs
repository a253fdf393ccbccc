//! What is to be done when publishing gets to a certain change.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::ids::{BatchId, ChangeNo, CollectionId};
use crate::link::barrier::Author;
use crate::link::hook_queue::HookQueue;
use crate::link::ops::Ops;
use crate::link::reply::Reply;
use crate::link::request::{Observe, Outcome, Recipient, Retained};
use crate::link::write_buffer::Ticket;

pub struct Action {
    /// Changes that have to appear all at once. If there are none, this is just a position.
    pub changes: Range<ChangeNo>,
    /// The cross-shard batch that they are part of.
    pub batch: Option<BatchId>,
    pub then: Then,
}

pub enum Then {
    Answer {
        reply: Recipient,
        result: Result<Outcome>,
        retained: Option<Box<Retained>>,
    },
    Notify(Reply<()>),
    /// Starts a snapshot, a hook or both.
    Observe(Box<Observe>),
    Unhook(CollectionId, Arc<HookQueue>),
    CaptureCheckpoint,
    /// Frees the write buffer up to here, since its writes are now in the tables.
    ReleaseBuffer(Ticket),
}

impl Action {
    /// Notes that publishing has got this far, and says whether it may go on. It stops at a snapshot
    /// until every shard is there too.
    #[inline]
    pub(super) fn arrive(&mut self) -> bool {
        let Then::Observe(observe) = &mut self.then else { return true };
        observe.participant.vote().expect("only a batch can be refused");
        observe.participant.decision().is_some()
    }
}

impl Then {
    /// Of the changes that come with it.
    #[inline]
    pub(super) fn author(&self) -> Author {
        match self {
            Self::Answer { reply: Recipient::Bundle(_), .. } => Author::Transaction,
            _ => Author::Plain,
        }
    }

    /// How many callers it answers.
    #[inline]
    pub(super) fn callers(&self) -> usize {
        match self {
            Self::Answer { reply: Recipient::Bundle(part), .. } => part.callers(),
            _ => 1,
        }
    }

    /// The writes that hooks have to hear of, if a batch stands for more than it applies.
    #[inline]
    pub(super) fn history(&self) -> Option<&Ops> {
        match self {
            Self::Answer { result: Ok(Outcome::Applied(_)), retained: Some(retained), .. } => {
                retained.history.as_ref()
            }
            _ => None,
        }
    }
}
