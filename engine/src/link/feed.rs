//! The way from the shards to a hook.
//!
//! A shard never waits for a hook. Instead, the changes that a hook has yet to see count against
//! the allowance of their shard's writers, which bounds them and slows those writers down.

use std::sync::Arc;

use super::port::{Lane, Port};
use super::reply::Reply;
use super::request::Fetched;
use crate::memory::ordered::KeyBytes;

pub type Feed = async_channel::Sender<Delivery>;

pub enum Delivery {
    Changes(Changes),
    /// Answered once the hook has seen all that came before.
    Mark(Reply<()>),
}

#[derive(Clone)]
pub struct Event {
    pub key: KeyBytes,
    pub old: Option<Fetched>,
    pub new: Option<Fetched>,
}

/// Changes from one shard, in the order in which it published them.
pub struct Changes {
    pub events: Vec<Event>,
    port: Arc<Port>,
    cost: usize,
}

impl Changes {
    pub fn new(port: &Arc<Port>, events: Vec<Event>) -> Self {
        let values = events.iter().flat_map(|event| [&event.old, &event.new]).flatten();
        let cost = values.map(Fetched::held_bytes).sum::<usize>()
            + events.iter().map(|event| size_of::<Event>() + event.key.len()).sum::<usize>();
        port.charge(Lane::Hook, cost);
        Self { events, port: Arc::clone(port), cost }
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        self.port.release(Lane::Hook, self.cost);
    }
}
