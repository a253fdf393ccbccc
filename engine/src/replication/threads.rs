//! What replication's threads share to report progress, and to be stopped wherever they wait.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle, Scope, ScopedJoinHandle};
use std::time::Duration;

use slab::Slab;

use crate::error::{Error, Result};
use crate::link::caller;
use crate::sync::lock;

/// A value whose changes can be waited for.
#[derive(Default)]
pub struct Watch<T> {
    value: Mutex<T>,
    changed: Condvar,
}

impl<T> Watch<T> {
    pub fn get(&self) -> MutexGuard<'_, T> {
        lock(&self.value)
    }

    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut self.get());
        self.changed.notify_all();
        result
    }

    /// Returns the value once it `is_done`, or as it is after `timeout`.
    pub fn wait(&self, timeout: Duration, is_done: impl Fn(&T) -> bool) -> MutexGuard<'_, T> {
        let waited = self.changed.wait_timeout_while(self.get(), timeout, |value| !is_done(value));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

/// Ends sleeps, and shuts sockets down under the threads that are blocked on them.
#[derive(Clone, Default)]
pub struct StopSignal(Arc<Watch<Sockets>>);

#[derive(Default)]
struct Sockets {
    is_stopped: bool,
    open: Slab<Arc<TcpStream>>,
}

/// Keeps a socket within reach of its [`StopSignal`].
pub struct Enrolled(StopSignal, usize);

impl StopSignal {
    pub fn stop(&self) {
        self.0.update(|sockets| {
            sockets.is_stopped = true;
            sockets.open.iter().for_each(|(_, socket)| drop(socket.shutdown(Shutdown::Both)));
        });
    }

    pub fn is_stopped(&self) -> bool {
        self.0.get().is_stopped
    }

    pub fn sleep(&self, time: Duration) {
        drop(self.0.wait(time, |sockets| sockets.is_stopped));
    }

    pub fn enrol(&self, socket: &Arc<TcpStream>) -> io::Result<Enrolled> {
        let mut sockets = self.0.get();
        if sockets.is_stopped {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Ok(Enrolled(self.clone(), sockets.open.insert(Arc::clone(socket))))
    }
}

impl Drop for Enrolled {
    fn drop(&mut self) {
        self.0.0.get().open.remove(self.1);
    }
}

pub fn spawn_scoped<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>> {
    let spawned = thread::Builder::new().name(name.into()).spawn_scoped(scope, work);
    spawned.map_err(|cause| Error::io("start the thread", name.as_ref(), cause))
}

/// Waits for a thread that has been told to stop, unless it may be waiting for this one.
pub fn await_end(thread: JoinHandle<()>) {
    if !caller::is_shard() {
        let _ = thread.join();
    }
}

/// A thread's result. If it panicked, so does this one.
pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload))
}
