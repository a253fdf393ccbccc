//! Where blocked callers sleep, so that one system call can wake all those that a sync has served.
//!
//! Woken one by one, each takes the core from the shard before it can wake the next. So threads
//! share a futex, 32 to a bell, and each answers to one bit of it. Past `32 * BELLS` threads some
//! share a bit, which costs only needless wake-ups.

use std::cell::Cell;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use rustix::thread::futex::{self, Flags};

const BELLS: usize = 64;

/// How often each bell has rung.
static RINGS: [CachePadded<AtomicU32>; BELLS] =
    [const { CachePadded::new(AtomicU32::new(0)) }; BELLS];
static NEXT_PLACE: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// Within `ring_together`, the bits of each bell that are due.
    static DUE: [Cell<u32>; BELLS] = const { [const { Cell::new(0) }; BELLS] };
    static IS_GATHERING: Cell<bool> = const { Cell::new(false) };
}

/// A thread's place at a bell.
#[derive(Clone, Copy)]
pub struct Place {
    bell: usize,
    bit: NonZeroU32,
}

impl Place {
    pub fn next() -> Self {
        let number = NEXT_PLACE.fetch_add(1, Ordering::Relaxed);
        Self {
            bell: number / 32 % BELLS,
            bit: NonZeroU32::new(1 << (number % 32)).expect("it is a bit"),
        }
    }

    /// Sleeps until `is_ready`, which has to hold by the time that `ring` is called.
    pub fn sleep_until(self, mut is_ready: impl FnMut() -> bool) {
        loop {
            let rings = RINGS[self.bell].load(Ordering::SeqCst);
            if is_ready() {
                return;
            }
            // It fails if the bell has rung since, or for a signal. Either way, look again.
            let _ = futex::wait_bitset(&RINGS[self.bell], Flags::PRIVATE, rings, None, self.bit);
        }
    }

    pub fn ring(self) {
        if IS_GATHERING.get() {
            DUE.with(|due| due[self.bell].update(|bits| bits | self.bit.get()));
        } else {
            ring(self.bell, self.bit);
        }
    }
}

fn ring(bell: usize, bits: NonZeroU32) {
    RINGS[bell].fetch_add(1, Ordering::SeqCst);
    // Waking fails only for a bad address.
    let _ = futex::wake_bitset(&RINGS[bell], Flags::PRIVATE, i32::MAX as u32, bits);
}

/// Holds back this thread's rings until `work` ends, even by a panic.
pub fn ring_together(work: impl FnOnce()) {
    struct Gathering;

    impl Drop for Gathering {
        fn drop(&mut self) {
            IS_GATHERING.set(false);
            for bell in 0..BELLS {
                if let Some(bits) = NonZeroU32::new(DUE.with(|due| due[bell].take())) {
                    ring(bell, bits);
                }
            }
        }
    }

    IS_GATHERING.set(true);
    let _gathering = Gathering;
    work();
}
