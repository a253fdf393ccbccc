//! Where blocked callers sleep, so that one system call can wake all those that a sync has served.
//!
//! Woken one by one, each would take the core from the shard before it could wake the next. So the
//! threads that wait for a shard share its futexes, 32 to a futex, and each answers to one bit. Any
//! futex will do for any wait: a poor choice costs only contention, or a needless wake-up.

use std::cell::{Cell, RefCell};
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use rustix::thread::futex::{self, Flags};

use crate::ids::ShardId;

const SHARD_BELLS: usize = 32;

/// How often each futex has rung.
static RINGS: [CachePadded<[AtomicU32; SHARD_BELLS]>; 256] =
    [const { CachePadded::new([const { AtomicU32::new(0) }; SHARD_BELLS]) }; 256];
static NEXT_SLEEPER: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The shard that this thread last asked for an answer.
    pub static AWAITED: Cell<ShardId> = const { Cell::new(ShardId(0)) };
    /// Within `batch_wakeups`, the bits of each futex that are due.
    static DUE: RefCell<Option<Vec<(Futex, NonZeroU32)>>> = const { RefCell::new(None) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Futex(ShardId, usize);

impl Futex {
    fn rings(self) -> &'static AtomicU32 {
        &RINGS[self.0.index()][self.1]
    }

    fn ring(self, bits: NonZeroU32) {
        self.rings().fetch_add(1, Ordering::SeqCst);
        // Waking fails only for a bad address.
        let _ = futex::wake_bitset(self.rings(), Flags::PRIVATE, i32::MAX as u32, bits);
    }
}

/// A thread's place among the bells of any shard.
#[derive(Clone, Copy)]
pub struct Sleeper(usize);

impl Sleeper {
    pub fn next() -> Self {
        Self(NEXT_SLEEPER.fetch_add(1, Ordering::Relaxed))
    }

    fn place(self, shard: ShardId) -> (Futex, NonZeroU32) {
        let bit = NonZeroU32::new(1 << (self.0 % 32)).expect("a bit is set");
        (Futex(shard, self.0 / 32 % SHARD_BELLS), bit)
    }

    /// Sleeps until `is_ready`, which has to hold by the time that `wake` is called.
    pub fn sleep_until(self, shard: ShardId, is_ready: impl Fn() -> bool) {
        let (futex, bit) = self.place(shard);
        loop {
            let rings = futex.rings().load(Ordering::SeqCst);
            if is_ready() {
                return;
            }
            // It fails if the futex has rung since, or for a signal. Either way, look again.
            let _ = futex::wait_bitset(futex.rings(), Flags::PRIVATE, rings, None, bit);
        }
    }

    pub fn wake(self, shard: ShardId) {
        let (futex, bit) = self.place(shard);
        let defer =
            |due: &mut Vec<(Futex, NonZeroU32)>| match due.iter_mut().find(|due| due.0 == futex) {
                Some((_, bits)) => *bits |= bit,
                None => due.push((futex, bit)),
            };
        // The thread-local is gone if this is called from another one's destructor.
        if DUE.try_with(|due| due.borrow_mut().as_mut().map(defer)).ok().flatten().is_none() {
            futex.ring(bit);
        }
    }
}

/// Holds back this thread's wake-ups until `work` ends, even by a panic.
pub fn batch_wakeups(work: impl FnOnce()) {
    struct Gathering;

    impl Drop for Gathering {
        fn drop(&mut self) {
            DUE.take().into_iter().flatten().for_each(|(futex, bits)| futex.ring(bits));
        }
    }

    DUE.set(Some(Vec::new()));
    let _gathering = Gathering;
    work();
}
