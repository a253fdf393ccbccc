//! Wakes a ring's thread through an eventfd, at the cost of a system call only if it is asleep.
//!
//! Both sides swap one atomic, so either the sleeper sees the wake-up before it sleeps, or the
//! waker sees the sleeper and signals. The swaps also publish what the waker wrote beforehand.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::AcqRel};
use std::task::Wake;
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const WOKEN: u8 = 2;

/// Longer timeouts are cut to this, which keeps them within the kernel's types.
pub(crate) const SLEEP_MAX: Duration = Duration::from_secs(24 * 60 * 60);

pub(crate) struct EventWaker {
    state: AtomicU8,
    event: OwnedFd,
}

impl EventWaker {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        let event = eventfd(0, EventfdFlags::CLOEXEC)?;
        Ok(Arc::new(Self { state: AtomicU8::new(AWAKE), event }))
    }

    /// Calls `sleep`, which must end once the eventfd is readable, unless a wake-up is waiting.
    pub(crate) fn unless_woken(&self, sleep: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let result = if self.state.swap(ASLEEP, AcqRel) == WOKEN { Ok(()) } else { sleep() };
        self.state.swap(AWAKE, AcqRel);
        result
    }

    /// Makes the eventfd readable.
    pub(crate) fn signal(&self) {
        // This could fail only with the counter near 2⁶⁴, when it is readable already.
        let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
    }
}

impl AsFd for EventWaker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

impl Wake for EventWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, AcqRel) == ASLEEP {
            self.signal();
        }
    }
}
