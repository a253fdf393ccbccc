//! The bridges between futures and blocking calls. Each operation is written once, as a future.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use crate::error::{Error, Result, panic_message};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn unparker() -> Waker {
    Waker::from(Arc::new(Unpark(thread::current())))
}

/// Runs a future to its end on the calling thread.
#[inline]
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    thread_local!(static WAKER: Waker = unparker());
    let mut future = pin!(future);
    let mut run = |waker: &Waker| loop {
        match future.as_mut().poll(&mut Context::from_waker(waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    };
    // The thread-local is gone if this is called from another one's destructor.
    WAKER.try_with(&mut run).unwrap_or_else(|_| run(&unparker()))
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
