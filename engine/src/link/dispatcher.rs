//! The callers' side of requests that span shards.
//!
//! The tasks of one request are queued under one lock, so all shards meet any two such requests in
//! the same order. The [`Coordinator`] relies on that to be free of deadlock.

use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::barrier::Author;
use super::coordinator::{Coordinator, Member, Participant};
use super::port::{Lane, Port};
use super::request::{Request, Task};
use super::sleep::Urgency;
use crate::error::Result;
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

    /// Queues the task that `make` builds on each of `shards`. Wait for `admit` first. A request
    /// with no `author` writes nothing.
    pub fn post(
        &self,
        shards: ShardSet,
        author: Option<Author>,
        make: impl FnMut(ShardId, Participant) -> Task,
    ) -> Result<()> {
        self.enqueue(shards, author, make).wake()
    }

    /// Like `post`, but runs no waker, and so can be called under a lock.
    pub fn enqueue(
        &self,
        shards: ShardSet,
        author: Option<Author>,
        mut make: impl FnMut(ShardId, Participant) -> Task,
    ) -> Enqueued<'_> {
        // Every write buffer is paused before any task is queued. Otherwise a caller could get one
        // write in behind the request on one shard, and then a later write ahead of it on another.
        let prepare = |(shard, participant): (ShardId, _)| {
            let mut task = make(shard, participant);
            self.ports[shard.index()].pause_for(&mut task);
            (shard, task)
        };
        let tasks: Vec<_> = self.coordinator.propose(shards, author).map(prepare).collect();
        let _posting = lock(&self.posting);
        self.enqueue_each(shards, tasks)
    }

    /// The same for a request that needs only one shard, and so no agreement.
    pub fn enqueue_one(&self, shard: ShardId, task: Task) -> Enqueued<'_> {
        self.enqueue_each([shard].into_iter().collect(), [(shard, task)])
    }

    fn enqueue_each(
        &self,
        shards: ShardSet,
        tasks: impl IntoIterator<Item = (ShardId, Task)>,
    ) -> Enqueued<'_> {
        let enqueue =
            |(shard, task): (ShardId, _)| self.ports[shard.index()].enqueue(Request::Task(task));
        Enqueued { ports: &self.ports, shards, urgencies: tasks.into_iter().map(enqueue).collect() }
    }
}

/// A request whose shards have yet to be told of it.
#[must_use]
pub struct Enqueued<'a> {
    ports: &'a [Arc<Port>],
    shards: ShardSet,
    urgencies: Result<SmallVec<[Urgency; 4]>>,
}

impl Enqueued<'_> {
    pub fn is_accepted(&self) -> bool {
        self.urgencies.is_ok()
    }

    /// Hold no lock.
    pub fn wake(self) -> Result<()> {
        let ports = || self.shards.iter().map(|shard| &self.ports[shard.index()]);
        let urgencies = self.urgencies.inspect_err(|_| ports().for_each(|port| port.notify()))?;
        ports().zip(urgencies).for_each(|(port, urgency)| port.wake_for(urgency));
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
    use crate::error::Error;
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
        let (port, _inbox) = Port::new(ShardId(0), 0, None, Arc::default());
        let dispatcher = Arc::new(Dispatcher::new(vec![port], false));
        let noted = Arc::new(NotesPosting(Arc::clone(&dispatcher), OnceLock::new()));
        let (shards, waker) = (ShardId::all(1).collect(), Waker::from(Arc::clone(&noted)));
        let mut admission = pin!(dispatcher.admit(shards));
        assert!(admission.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());

        dispatcher.ports[0].admit_only_hooks();
        let write = |_, participant| {
            let (ops, mode, reply) =
                (Ops::default(), WriteMode::CrossShard(participant), reply::pair().0);
            Task::Write(WriteRequest::new(ops, mode, None, reply))
        };
        assert!(matches!(dispatcher.post(shards, Some(Author::Plain), write), Err(Error::Closed)));
        assert_eq!(noted.1.get(), Some(&false));
    }

    /// Otherwise a put could be acknowledged behind the snapshot on one shard, and a later write of
    /// the same caller's could still get ahead of it on another.
    #[test]
    fn no_part_of_a_snapshot_is_queued_until_every_write_buffer_is_paused() {
        let port = |id| {
            Port::new(id, 1 << 20, Some(WriteBuffer::new(1 << 16, HashSeed(0))), Arc::default())
        };
        let (ports, inboxes): (Vec<_>, Vec<_>) = ShardId::all(2).map(port).unzip();
        let dispatcher = Dispatcher::new(ports, true);
        let (verb, collection, hash) = (Verb::Put, CollectionId(1), KeyHash(0));
        let put = Op { verb, collection, hash, key: b"key", value: Stored::EMPTY };
        let open =
            || dispatcher.ports.iter().filter(|port| port.try_buffer(&put, || false)).count();
        let snapshot = |_, participant| {
            let (changed, hook, pause, reply) = (None, None, None, reply::pair().0);
            Task::Observe(Box::new(Observe {
                participant,
                changed,
                hook,
                rendezvous: None,
                pause,
                reply,
            }))
        };

        std::thread::scope(|scope| {
            let (_posting, started) = (lock(&dispatcher.posting), Instant::now());
            scope.spawn(|| dispatcher.post(ShardId::all(2).collect(), None, snapshot).unwrap());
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
