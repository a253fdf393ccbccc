//! The bridges between futures and blocking calls. Each operation is written once, as a future.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::Duration;

use super::caller::{self, Cancellation};
use super::futex::{AWAITED_SHARD, Sleeper};
use super::spin::Spinner;
use crate::error::{Error, Result, panic_message};
use crate::ids::ShardId;

/// Long enough, on a fast drive, for the sync that is under way and then the caller's own.
const SPIN: Duration = Duration::from_micros(800);

/// Any other state is the number of the shard at whose futex the thread sleeps.
const RUNNING: u16 = 256;
const WOKEN: u16 = 257;

struct Unpark {
    sleeper: Sleeper,
    state: AtomicU16,
}

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        if let Ok(shard) = self.state.swap(WOKEN, Ordering::SeqCst).try_into() {
            self.sleeper.wake(ShardId(shard));
        }
    }
}

struct Parker {
    unpark: Arc<Unpark>,
    waker: Waker,
    spinner: Cell<Spinner>,
}

impl Parker {
    fn new() -> Self {
        let unpark = Arc::new(Unpark { sleeper: Sleeper::next(), state: AtomicU16::new(RUNNING) });
        Self { waker: Waker::from(Arc::clone(&unpark)), unpark, spinner: Cell::default() }
    }

    fn park(&self) {
        let Unpark { sleeper, state } = &*self.unpark;
        let is_woken = || state.load(Ordering::SeqCst) == WOKEN;
        let sleep = |(): &mut ()| {
            let shard = AWAITED_SHARD.get();
            if state.swap(shard.0.into(), Ordering::SeqCst) != WOKEN {
                sleeper.sleep_until(shard, is_woken);
            }
        };
        let mut spinner = self.spinner.get();
        spinner.wait(SPIN, &mut (), |()| is_woken(), sleep);
        self.spinner.set(spinner);
        // A swap, so that the next poll sees all that any wake-up so far was for.
        state.swap(RUNNING, Ordering::SeqCst);
    }
}

/// Runs a future to its end on the calling thread.
#[inline]
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    thread_local!(static PARKER: Parker = Parker::new());
    let _blocking = caller::block();
    let mut future = pin!(future);
    let mut run = |parker: &Parker| loop {
        match future.as_mut().poll(&mut Context::from_waker(&parker.waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => parker.park(),
        }
    };
    // The thread-local is gone if this is called from another one's destructor.
    PARKER.try_with(&mut run).unwrap_or_else(|_| run(&Parker::new()))
}

/// Lets the executor run its other tasks.
pub async fn yield_now() {
    let mut has_yielded = false;
    let poll = |context: &mut Context<'_>| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    };
    std::future::poll_fn(poll).await;
}

struct CancelOnDrop(Cancellation);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

/// Runs blocking work on a thread of its own. Dropping the future fails its next request.
pub async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = futures_channel::oneshot::channel();
    let (hook, cancellation) = (caller::hook(), Cancellation::default());
    let _cancel = CancelOnDrop(cancellation.clone());
    spawn("pinslot-task".into(), move || {
        // A hook that waits for this work must not be waited for by it.
        caller::set_hook(hook);
        caller::become_worker(cancellation);
        let _ = sender.send(std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)));
    })?;
    match receiver.await.expect("the thread always answers") {
        Ok(result) => result,
        Err(payload) => panic!("{}", panic_message(&*payload)),
    }
}

pub fn spawn<T: Send + 'static>(
    name: String,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<thread::JoinHandle<T>> {
    let failed = |cause| Error::io("start the thread", name.as_ref(), cause);
    thread::Builder::new().name(name.clone()).spawn(work).map_err(failed)
}
