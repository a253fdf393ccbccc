//! The callers' side of requests that span shards.
//!
//! The tasks of one request are queued under one lock, so all shards meet any two such requests in
//! the same order. The [`Coordinator`] relies on that to be free of deadlock.

use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::coordinator::{Coordinator, Member, Participant};
use super::port::{Lane, Port};
use super::request::{Request, Task};
use crate::error::{Error, Result};
use crate::ids::{ShardId, ShardSet};
use crate::sync::lock;

pub struct Dispatcher {
    /// By shard.
    pub ports: Box<[Arc<Port>]>,
    pub coordinator: Arc<Coordinator>,
    posting: CachePadded<Mutex<()>>,
}

impl Dispatcher {
    pub fn new(ports: Vec<Port>, batched: bool) -> Self {
        let ports: Box<[_]> = ports.into_iter().map(Arc::new).collect();
        let members = ports.iter().map(|port| Arc::clone(port) as Arc<dyn Member>).collect();
        let coordinator = Arc::new(Coordinator::new(members, batched));
        Self { ports, coordinator, posting: CachePadded::default() }
    }

    /// Waits until each of `shards` has had room for a request.
    pub async fn admit(&self, shards: ShardSet) -> Result<()> {
        for shard in shards.iter() {
            self.ports[shard.index()].admit(Lane::Write).await?;
        }
        Ok(())
    }

    /// Queues the task that `make` builds on each of `shards`. Wait for `admit` first.
    pub fn post(
        &self,
        shards: ShardSet,
        writes: bool,
        mut make: impl FnMut(ShardId, Participant) -> Task,
    ) -> Result<()> {
        // Every write buffer is paused before any task is queued. Otherwise a caller could get one
        // write in behind the request on one shard, and then a later write ahead of it on another.
        let prepare = |(shard, participant): (ShardId, _)| {
            let mut task = make(shard, participant);
            self.ports[shard.index()].pause_for(&mut task);
            (shard, task)
        };
        let tasks: Vec<_> = self.coordinator.propose(shards, writes).map(prepare).collect();

        let posting = lock(&self.posting);
        let enqueue = |(shard, task): (ShardId, _)| {
            Ok((shard, self.ports[shard.index()].enqueue(Request::Task(task))?))
        };
        let sent: Result<SmallVec<[_; 4]>> = tasks.into_iter().map(enqueue).collect();
        drop(posting);
        let notify = |_: &Error| shards.iter().for_each(|id| self.ports[id.index()].notify());
        sent.inspect_err(notify)?
            .into_iter()
            .for_each(|(shard, urgency)| self.ports[shard.index()].wake_for(urgency));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::OnceLock;
    use std::task::{Context, Wake, Waker};
    use std::time::{Duration, Instant};

    use super::*;
    use crate::format::slot::Stored;
    use crate::ids::{CollectionId, HashSeed, KeyHash};
    use crate::link::ops::{Op, Ops, Verb};
    use crate::link::reply;
    use crate::link::request::{Observe, WriteMode, WriteRequest};
    use crate::link::write_buffer::WriteBuffer;

    struct NotesPosting(Arc<Dispatcher>, OnceLock<bool>);

    impl Wake for NotesPosting {
        fn wake(self: Arc<Self>) {
            self.1.get_or_init(|| self.0.posting.try_lock().is_err());
        }
    }

    /// A waker may poll its task, and that may post a batch of its own.
    #[test]
    fn a_refused_batch_wakes_nobody_while_it_holds_the_lock() {
        let (port, _inbox) = Port::new(ShardId(0), 0, None);
        let dispatcher = Arc::new(Dispatcher::new(vec![port], false));
        let noted = Arc::new(NotesPosting(Arc::clone(&dispatcher), OnceLock::new()));
        let (shards, waker) = (ShardId::all(1).collect(), Waker::from(Arc::clone(&noted)));
        let mut admission = pin!(dispatcher.admit(shards));
        assert!(admission.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());

        dispatcher.ports[0].admit_only_hooks();
        let write = |_, participant| {
            let (ops, mode, reply) =
                (Ops::default(), WriteMode::CrossShard(participant), reply::pair().0);
            Task::Write(WriteRequest { ops, mode, retained: None, reply })
        };
        assert!(matches!(dispatcher.post(shards, true, write), Err(Error::Closed)));
        assert_eq!(noted.1.get(), Some(&false));
    }

    /// Otherwise a put could be acknowledged behind the snapshot on one shard, and a later write of
    /// the same caller's could still get ahead of it on another.
    #[test]
    fn no_part_of_a_snapshot_is_queued_until_every_write_buffer_is_paused() {
        let port = |id| Port::new(id, 1 << 20, Some(WriteBuffer::new(1 << 16, HashSeed(0))));
        let (ports, inboxes): (Vec<_>, Vec<_>) = ShardId::all(2).map(port).unzip();
        let dispatcher = Dispatcher::new(ports, true);
        let (verb, collection, hash) = (Verb::Put, CollectionId(1), KeyHash(0));
        let put = Op { verb, collection, hash, key: b"key", value: Stored::EMPTY };
        let open =
            || dispatcher.ports.iter().filter(|port| port.try_buffer(&put, || false)).count();
        let snapshot = |_, participant| {
            let (changed, hook, pause, reply) = (None, None, None, reply::pair().0);
            Task::Observe(Box::new(Observe { participant, changed, hook, pause, reply }))
        };

        std::thread::scope(|scope| {
            let (_posting, started) = (lock(&dispatcher.posting), Instant::now());
            scope.spawn(|| dispatcher.post(ShardId::all(2).collect(), false, snapshot).unwrap());
            while open() > 0 {
                assert!(
                    started.elapsed() < Duration::from_secs(30),
                    "a write buffer is still open"
                );
                std::thread::sleep(Duration::from_millis(1));
            }
            assert!(inboxes.iter().all(|inbox| inbox.is_empty()));
        });
        assert_eq!(open(), 0);
        inboxes.iter().for_each(|inbox| drop(inbox.try_recv().unwrap()));
        assert_eq!(open(), 2);
    }
}
