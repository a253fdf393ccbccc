//! The io_uring back end: routes jobs to a kernel ring, and resumes those that fall short.

mod entry;
mod files;
mod memlock;
mod queue;
mod setup;

use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use self::files::{FileTable, Target};
use self::queue::Queue;
use crate::attachments::{Attachments, downcast};
use crate::job::Job;
use crate::os::{Cores, DirectoryLock};
use crate::waker::EventWaker;
use crate::{Buffer, Completion, File, FileId, Operation, Ring, RingMode, RingOptions};

pub(crate) struct UringRing {
    main: Queue,
    /// Takes direct reads while `mode.iopoll` is set.
    polled: Option<Queue>,
    table: FileTable,
    files: Attachments<Target>,
    finished: Vec<Completion>,
    waker: Arc<EventWaker>,
    mode: RingMode,
}

impl UringRing {
    pub(crate) fn new(
        lock: &Arc<DirectoryLock>,
        cores: &Cores,
        options: &RingOptions,
    ) -> io::Result<Self> {
        let mut mode = RingMode { io_uring: true, ..RingMode::default() };
        let kernel_ring = setup::main_ring(options, cores, &mut mode)?;
        let depth = kernel_ring.params().sq_entries();
        let mut main = Queue::new(kernel_ring, lock, cores);

        // Not optional: without the lock in the table, a write could outlive it.
        let table = FileTable::register(&main.kernel(), lock).map_err(setup::explain)?;
        mode.registered_files = true;
        if options.registered_buffers > 0 && options.registered_buffer_bytes > 0 {
            let registered = main.register_buffers(options);
            mode.registered_buffers = mode.optional("buffer registration", registered).is_some();
        }
        let mut ring = Self {
            main,
            polled: None,
            table,
            files: Attachments::new(),
            finished: Vec::new(),
            waker: EventWaker::new()?,
            mode,
        };
        if options.iopoll {
            let started = setup::check_device_polls(lock)
                .and_then(|()| ring.start_polling(depth, lock, cores));
            ring.mode.optional("IOPOLL", started);
        }
        Ok(ring)
    }

    fn start_polling(
        &mut self,
        depth: u32,
        lock: &Arc<DirectoryLock>,
        cores: &Cores,
    ) -> io::Result<()> {
        let polled = Queue::new(setup::iopoll_ring(depth)?, lock, cores);
        FileTable::register(&polled.kernel(), lock)?;
        self.polled = Some(polled);
        self.mode.iopoll = true;
        Ok(())
    }

    fn enqueue(&mut self, job: Job<Target>) {
        match &mut self.polled {
            Some(polled) if self.mode.iopoll && job.is_read() && job.file.as_ref().is_direct() => {
                polled.backlog.push(job);
            }
            _ => self.main.backlog.push(job),
        }
    }

    /// Completes a job whose attempt has ended, or queues its next attempt.
    fn settle(&mut self, mut job: Job<Target>, result: io::Result<usize>) {
        let outcome = match result {
            // The kernel could not start a worker for it: a limit on threads, or a signal.
            Err(error) if error.raw_os_error() == Some(libc::ECANCELED) => Some(job.run()),
            result => job.advance(result),
        };
        let Some(outcome) = outcome else { return self.enqueue(job) };
        let (completion, file) = job.complete(outcome);
        self.table.release(&self.main.kernel(), file);
        self.finished.push(completion);
    }

    fn turn_polled(&mut self) -> io::Result<()> {
        let Some(polled) = &mut self.polled else { return Ok(()) };
        polled.fill();
        polled.flush()?;
        while let Some((job, result)) = self.polled.as_mut().and_then(Queue::reap) {
            match result {
                Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                    if std::mem::take(&mut self.mode.iopoll) {
                        self.mode.optional::<()>("IOPOLL", Err(error));
                    }
                    self.enqueue(job);
                }
                result => self.settle(job, result),
            }
        }
        Ok(())
    }
}

impl Ring for UringRing {
    fn attach(&mut self, file: Arc<dyn File>) -> FileId {
        let target = downcast(file).map(|file| self.table.admit(&self.main.kernel(), file));
        self.files.insert(target)
    }

    fn detach(&mut self, file: FileId) {
        if let Some(target) = self.files.remove(file) {
            self.table.release(&self.main.kernel(), target);
        }
    }

    fn buffer(&mut self, bytes: usize) -> Buffer {
        self.main.pool.lend(bytes)
    }

    fn pooled_bytes(&self) -> usize {
        self.main.pool.bytes()
    }

    fn submit(&mut self, token: u64, file: FileId, operation: Operation) {
        match Job::new(token, self.files.get(file), operation) {
            Ok(job) => self.enqueue(job),
            Err(refusal) => self.finished.push(refusal),
        }
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) -> io::Result<()> {
        self.turn_polled()?;
        self.main.fill();
        loop {
            self.main.flush()?;
            while let Some((job, result)) = self.main.reap() {
                self.settle(job, result);
            }
            if !self.main.fill() {
                break;
            }
        }
        completions.append(&mut self.finished);
        Ok(())
    }

    fn wait(
        &mut self,
        timeout: Option<Duration>,
        completions: &mut Vec<Completion>,
    ) -> io::Result<()> {
        // Usually everything fits, and one system call both submits and sleeps.
        self.main.fill();
        while self.main.backlog.len() > 0 {
            self.main.flush()?;
            if !self.main.fill() {
                break;
            }
        }
        // Nothing would wake us for a polled read.
        let polling = self.polled.as_ref().is_some_and(|polled| !polled.is_idle());
        if !polling && self.finished.is_empty() && !self.main.has_answers() {
            self.waker.unless_woken(|| self.main.sleep(&self.waker, timeout))?;
        }
        self.poll(completions)
    }

    fn waker(&self) -> Waker {
        Arc::clone(&self.waker).into()
    }

    fn mode(&self) -> RingMode {
        self.mode.clone()
    }
}

#[cfg(test)]
mod tests;
