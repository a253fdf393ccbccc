//! The bridges between futures and blocking calls. Each operation is written once, as a future.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use super::spin::Spinner;
use crate::error::{Error, Result, panic_message};

/// Long enough for a sync on a fast drive.
const SPIN: Duration = Duration::from_micros(400);

struct Unpark {
    thread: Thread,
    woken: AtomicBool,
}

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

struct Parker {
    unpark: Arc<Unpark>,
    waker: Waker,
    spinner: Cell<Spinner>,
}

impl Parker {
    fn new() -> Self {
        let unpark = Arc::new(Unpark { thread: thread::current(), woken: AtomicBool::new(false) });
        Self { waker: Waker::from(Arc::clone(&unpark)), unpark, spinner: Cell::default() }
    }

    fn park(&self) {
        let is_woken = |(): &mut ()| self.unpark.woken.swap(false, Ordering::Acquire);
        let sleep = |(): &mut ()| {
            while !is_woken(&mut ()) {
                thread::park();
            }
        };
        let mut spinner = self.spinner.get();
        spinner.wait(SPIN, &mut (), is_woken, sleep);
        self.spinner.set(spinner);
    }
}

/// Runs a future to its end on the calling thread.
#[inline]
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    thread_local!(static PARKER: Parker = Parker::new());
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

/// Runs blocking work on a thread of its own, which finishes it even if the future is dropped.
pub async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = futures_channel::oneshot::channel();
    spawn("pinslot-task".into(), move || {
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
