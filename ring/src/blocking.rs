//! The pread/pwrite back end: a few worker threads, started as the load calls for them.
//!
//! The workers are joined before the directory lock is let go. If the process is killed, its
//! descriptors, the lock among them, close only after the last thread has left its system call.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::task::{Wake, Waker};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;

use crate::attachments::{Attachments, downcast};
use crate::job::{Backlog, Job};
use crate::os::{Cores, DirectoryLock, OsFile};
use crate::pool::Pool;
use crate::waker::{EventWaker, SLEEP_MAX};
use crate::{Buffer, Completion, File, FileId, Operation, Ring, RingMode, lock};

const WORKERS_MAX: usize = 8;
const WORKER_STACK_BYTES: usize = 256 << 10;

pub(crate) struct BlockingRing {
    files: Attachments<Arc<OsFile>>,
    pool: Arc<Pool>,
    shared: Arc<Shared>,
    finished: mpsc::Receiver<Completion>,
    workers: Vec<JoinHandle<()>>,
    /// Submitted, and not yet handed back.
    outstanding: usize,
    shortfalls: Vec<String>,
    _lock: Arc<DirectoryLock>,
}

struct Shared {
    /// `None` once the ring is dropped.
    backlog: Mutex<Option<Backlog<Arc<OsFile>>>>,
    work_arrived: Condvar,
    finished: mpsc::Sender<Completion>,
    waker: Arc<EventWaker>,
    cores: Cores,
}

impl Shared {
    fn work(&self) {
        // A new thread inherits the pin of the ring's thread, and would compete with it.
        self.cores.admit_this_thread();
        while let Some(job) = self.next_job() {
            self.run(job);
        }
    }

    fn next_job(&self) -> Option<Job<Arc<OsFile>>> {
        let mut backlog = lock(&self.backlog);
        loop {
            if let Some(job) = backlog.as_mut()?.pop() {
                return Some(job);
            }
            backlog = self.work_arrived.wait(backlog).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn run(&self, mut job: Job<Arc<OsFile>>) {
        let result = job.run();
        self.finish(job.complete(result).0);
    }

    fn finish(&self, completion: Completion) {
        self.finished.send(completion).expect("a ring outlives its workers");
        self.waker.wake_by_ref();
    }
}

impl BlockingRing {
    pub(crate) fn new(
        directory_lock: Arc<DirectoryLock>,
        cores: Cores,
        shortfalls: Vec<String>,
    ) -> io::Result<Self> {
        let (sender, finished) = mpsc::channel();
        let shared = Shared {
            backlog: Mutex::new(Some(Backlog::new())),
            work_arrived: Condvar::new(),
            finished: sender,
            waker: EventWaker::new()?,
            cores,
        };
        Ok(Self {
            files: Attachments::new(),
            pool: Arc::default(),
            shared: Arc::new(shared),
            finished,
            workers: Vec::new(),
            outstanding: 0,
            shortfalls,
            _lock: directory_lock,
        })
    }

    /// Starts another worker if there may be a job for it. Returns whether there is any worker.
    fn staff(&mut self) -> bool {
        if self.workers.len() < self.outstanding.min(WORKERS_MAX) {
            let shared = Arc::clone(&self.shared);
            let builder =
                thread::Builder::new().name("pinslot-io".into()).stack_size(WORKER_STACK_BYTES);
            self.workers.extend(builder.spawn(move || shared.work()).ok());
        }
        !self.workers.is_empty()
    }
}

impl Ring for BlockingRing {
    fn attach(&mut self, file: Arc<dyn File>) -> FileId {
        self.files.insert(downcast(file))
    }

    fn detach(&mut self, file: FileId) {
        self.files.remove(file);
    }

    fn buffer(&mut self, bytes: usize) -> Buffer {
        self.pool.lend(bytes)
    }

    fn pooled_bytes(&self) -> usize {
        self.pool.bytes()
    }

    fn submit(&mut self, token: u64, file: FileId, operation: Operation) {
        self.outstanding += 1;
        match Job::new(token, self.files.get(file), operation) {
            Ok(job) if self.staff() => {
                lock(&self.shared.backlog).as_mut().expect("the ring is alive").push(job);
                self.shared.work_arrived.notify_one();
            }
            Ok(job) => self.shared.run(job),
            Err(refusal) => self.shared.finish(refusal),
        }
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) -> io::Result<()> {
        completions.extend(self.finished.try_iter().inspect(|_| self.outstanding -= 1));
        Ok(())
    }

    fn wait(
        &mut self,
        timeout: Option<Duration>,
        completions: &mut Vec<Completion>,
    ) -> io::Result<()> {
        // Every completion wakes the waker, so there is no need to look for one first.
        let waker = &self.shared.waker;
        waker.unless_woken(|| sleep_until_signalled(waker, timeout))?;
        self.poll(completions)
    }

    fn waker(&self) -> Waker {
        Arc::clone(&self.shared.waker).into()
    }

    fn mode(&self) -> RingMode {
        RingMode { shortfalls: self.shortfalls.clone(), ..RingMode::default() }
    }
}

impl Drop for BlockingRing {
    fn drop(&mut self) {
        *lock(&self.shared.backlog) = None;
        self.shared.work_arrived.notify_all();
        for worker in self.workers.drain(..) {
            // A worker that panicked has ended too, which is all that matters here.
            let _ = worker.join();
        }
    }
}

fn sleep_until_signalled(waker: &EventWaker, timeout: Option<Duration>) -> io::Result<()> {
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout.min(SLEEP_MAX)).ok());
    match rustix::event::poll(&mut [PollFd::new(waker, PollFlags::IN)], timeout.as_ref()) {
        Ok(0) | Err(Errno::INTR) => Ok(()),
        Ok(_) => Ok(rustix::io::read(waker, &mut [0; 8]).map(drop)?),
        Err(error) => Err(error.into()),
    }
}
