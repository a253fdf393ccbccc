//! Where blocked callers sleep, so that one system call can wake all those that a sync has served.
//!
//! Woken one by one, each would take the core from the shard before it could wake the next. So the
//! threads that wait for a shard share its futexes, 32 to a futex, and each waits on one bit of its
//! mask. Any futex will do for any wait: a poor choice costs only contention, or a needless
//! wake-up.

use std::cell::{Cell, RefCell};
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use rustix::thread::futex::{self, Flags};

use crate::ids::ShardId;

const FUTEXES_PER_SHARD: usize = 32;

/// By shard: how often each of its futexes has been woken.
static WAKE_COUNTS: [CachePadded<[AtomicU32; FUTEXES_PER_SHARD]>; 256] =
    [const { CachePadded::new([const { AtomicU32::new(0) }; FUTEXES_PER_SHARD]) }; 256];
static NEXT_SLEEPER: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The shard that this thread last asked for an answer.
    pub static AWAITED_SHARD: Cell<ShardId> = const { Cell::new(ShardId(0)) };
    /// Within `batch_wakeups`, the bits of each futex that are due.
    static DUE: RefCell<Option<Vec<(Futex, NonZeroU32)>>> = const { RefCell::new(None) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Futex(ShardId, usize);

impl Futex {
    fn wake_count(self) -> &'static AtomicU32 {
        &WAKE_COUNTS[self.0.index()][self.1]
    }

    fn wake(self, bits: NonZeroU32) {
        self.wake_count().fetch_add(1, Ordering::SeqCst);
        // Waking fails only for a bad address.
        let _ = futex::wake_bitset(self.wake_count(), Flags::PRIVATE, i32::MAX as u32, bits);
    }
}

/// A thread's place among the futexes of any shard.
#[derive(Clone, Copy)]
pub struct Sleeper(usize);

impl Sleeper {
    pub fn next() -> Self {
        Self(NEXT_SLEEPER.fetch_add(1, Ordering::Relaxed))
    }

    fn place(self, shard: ShardId) -> (Futex, NonZeroU32) {
        let bit = NonZeroU32::new(1 << (self.0 % 32)).expect("a bit is set");
        (Futex(shard, self.0 / 32 % FUTEXES_PER_SHARD), bit)
    }

    /// Sleeps until `is_ready`, which has to hold by the time that `wake` is called.
    pub fn sleep_until(self, shard: ShardId, is_ready: impl Fn() -> bool) {
        let (futex, bit) = self.place(shard);
        loop {
            let wake_count = futex.wake_count().load(Ordering::SeqCst);
            if is_ready() {
                return;
            }
            // It fails if the futex has been woken since, or for a signal. Either way, look again.
            let _ = futex::wait_bitset(futex.wake_count(), Flags::PRIVATE, wake_count, None, bit);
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
            futex.wake(bit);
        }
    }
}

/// Holds back this thread's wake-ups until `work` ends, even by a panic.
pub fn batch_wakeups(work: impl FnOnce()) {
    struct WakeOnDrop;

    impl Drop for WakeOnDrop {
        fn drop(&mut self) {
            DUE.take().into_iter().flatten().for_each(|(futex, bits)| futex.wake(bits));
        }
    }

    DUE.set(Some(Vec::new()));
    let _wake = WakeOnDrop;
    work();
}
