//! Runs a test's code on a shard's own thread, as any waker may.

use std::pin::Pin;
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Poll, Wake, Waker};

use pinslot::{Engine, FixedMap};

use crate::support::total;

type Work = Box<dyn FnOnce() + Send>;

struct RunOnWake(Mutex<Option<Work>>);

impl Wake for RunOnWake {
    fn wake(self: Arc<Self>) {
        let work = self.0.lock().unwrap().take();
        work.into_iter().for_each(|work| work());
    }
}

/// A waker that calls `work` when it is first woken.
pub fn run_on_wake(work: impl FnOnce() + Send + 'static) -> Waker {
    Arc::new(RunOnWake(Mutex::new(Some(Box::new(work))))).into()
}

pub fn poll_once<T>(future: Pin<&mut (impl Future<Output = T> + ?Sized)>) -> Poll<T> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// The lowest key that `shard` holds, from `from` on.
pub fn key_on(engine: &Engine, shard: usize, from: u64) -> u64 {
    let shards = total(engine, |_| 1) as u64;
    let is_there =
        |key: &u64| xxhash_rust::xxh3::xxh3_64(&key.to_be_bytes()) % shards == shard as u64;
    (from..).find(is_there).unwrap()
}

/// A shard that stands still, inside a waker.
pub struct Held(mpsc::Sender<Work>);

impl Held {
    pub fn shard(engine: &Engine, shard: usize) -> Self {
        let map: FixedMap<u64, u64> = engine.fixed_map("held").unwrap();
        let key = key_on(engine, shard, 0);
        // If the shard answers before it has been given the waker, ask again.
        loop {
            let ((arrived, arrival), (resume, work)) = (mpsc::channel(), mpsc::channel::<Work>());
            let waker = run_on_wake(move || {
                // Dropping a future can wake it too.
                if std::thread::current().name() == Some(&format!("pinslot-{shard}")) {
                    let _ = arrived.send(());
                    work.into_iter().for_each(|work| work());
                }
            });
            let mut take = Box::pin(map.take_async(&key));
            if take.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
                arrival.recv().unwrap();
                return Self(resume);
            }
        }
    }

    /// Has the shard's thread call `work`, and then go on.
    pub fn release_with(self, work: impl FnOnce() + Send + 'static) {
        self.0.send(Box::new(work)).unwrap();
    }
}
