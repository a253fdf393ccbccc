//! Lets futures wait for a condition that another thread makes true.
//!
//! A waker is the caller's code, and may do anything: one whose executor has gone drops its task on
//! the spot, and with it the very future that is waiting here. So no lock is held while one runs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use futures_channel::oneshot;

use crate::error::panic_message;
use crate::sync::lock;

#[derive(Default)]
pub struct Signal {
    /// Dropping one of these wakes its waiter.
    waiters: Mutex<Vec<oneshot::Sender<()>>>,
    has_waiters: AtomicBool,
}

impl Signal {
    /// Returns once `holds`. Whoever makes that true has to call [`Signal::notify`] afterwards.
    pub async fn until(&self, holds: impl Fn() -> bool) {
        while !holds() {
            let notified = self.listen();
            if !holds() {
                let _ = notified.await;
            }
        }
    }

    fn listen(&self) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        let mut waiters = lock(&self.waiters);
        // Before the list grows, forget the futures that have been dropped.
        if waiters.len() == waiters.capacity() {
            waiters.retain(|waiter| !waiter.is_canceled());
            let count = waiters.len();
            waiters.reserve(count);
        }
        waiters.push(sender);
        self.has_waiters.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        receiver
    }

    /// Has every waiter look again. With none, this takes no lock.
    #[inline]
    pub fn notify(&self) {
        fence(Ordering::SeqCst);
        if self.has_waiters.load(Ordering::Relaxed) {
            let mut waiters = lock(&self.waiters);
            self.has_waiters.store(false, Ordering::Relaxed);
            let woken = std::mem::take(&mut *waiters);
            drop(waiters);
            woken.into_iter().for_each(|waiter| waking(|| drop(waiter)));
        }
    }
}

/// Runs `wake`, which runs a waker. If that panics, it is no reason for a shard to fail.
#[inline]
pub fn waking(wake: impl FnOnce()) {
    if let Err(payload) = catch_unwind(AssertUnwindSafe(wake)) {
        tracing::error!(cause = panic_message(&*payload), "a waker panicked");
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use super::*;

    #[test]
    fn waits_that_were_given_up_take_no_memory() {
        let signal = Signal::default();
        for _ in 0..10_000 {
            let wait = pin!(signal.until(|| false));
            assert!(wait.poll(&mut Context::from_waker(Waker::noop())).is_pending());
        }
        assert!(lock(&signal.waiters).capacity() < 16);
    }
}
