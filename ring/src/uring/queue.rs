//! One kernel ring, and the table that owns whatever its entries point at.
//!
//! - A job stays in `flights` until the kernel has answered every entry of its attempt, and the
//!   queue is not freed before then. That is the whole memory-safety argument.
//! - No more answers are ever due than the completion queue holds, so it cannot overflow.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem, thread};

use io_uring::squeue::Entry;
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, Submitter, opcode};

use super::entry::{Entries, Results};
use super::files::Target;
use super::memlock::Reservation;
use crate::buffer::Memory;
use crate::job::{Backlog, Job};
use crate::os::{Cores, DirectoryLock};
use crate::pool::Pool;
use crate::waker::{EventWaker, SLEEP_MAX};
use crate::{BLOCK_BYTES, Buffer, RingOptions};

/// Syncs, allocations and buffered writes each occupy a kernel worker while they run.
const KERNEL_WORKERS_MAX: u32 = 8;
/// The kernel's limit on the number of registered buffers, and ours on their total size.
const REGISTERED_BUFFERS_MAX: usize = 1 << 14;
const REGISTERED_BYTES_MAX: usize = 1 << 30;

/// Two entries for a job, and one kept for the waker.
const LAUNCH_ROOM: usize = 3;
/// How long to sleep before looking again for room in the submission queue.
const SLOT_WAIT: Duration = Duration::from_micros(100);

/// An entry's user data is its flight's index, with this bit set on a linked sync.
const LINKED_SYNC: u64 = 1 << 32;
const WAKER: u64 = u64::MAX;

struct Flight {
    job: Job<Target>,
    bytes: u32,
    answers_due: usize,
    results: Results,
}

/// A read of the waker's eventfd, whose completion ends a sleep.
struct Listener {
    waker: Arc<EventWaker>,
    counter: Buffer,
}

pub(super) struct Queue {
    ring: IoUring,
    pub(super) backlog: Backlog<Target>,
    pub(super) pool: Arc<Pool>,
    flights: Vec<Option<Flight>>,
    vacant: Vec<usize>,
    answers_due: usize,
    listener: Option<Listener>,
    spare_counter: Option<Buffer>,
    reservation: Option<Reservation>,
    lock: Arc<DirectoryLock>,
}

impl Queue {
    pub(super) fn new(ring: IoUring, lock: &Arc<DirectoryLock>, cores: &Cores) -> Self {
        // SAFETY: all zeros is the empty set.
        let mut set: libc::cpu_set_t = unsafe { mem::zeroed() };
        for core in cores.iter() {
            // SAFETY: `Cores` came from a set of the same size.
            unsafe { libc::CPU_SET(core, &mut set) };
        }
        // Both are tuning, and kernels before 5.15 do without. Recent ones narrow the set further,
        // to this thread's pin, which spares a sync two wake-ups across cores.
        let _ = ring.submitter().register_iowq_aff(&set);
        let _ = ring.submitter().register_iowq_max_workers(&mut [KERNEL_WORKERS_MAX; 2]);
        Self {
            ring,
            backlog: Backlog::new(),
            pool: Arc::default(),
            flights: Vec::new(),
            vacant: Vec::new(),
            answers_due: 0,
            listener: None,
            spare_counter: None,
            reservation: None,
            lock: Arc::clone(lock),
        }
    }

    pub(super) fn kernel(&self) -> Submitter<'_> {
        self.ring.submitter()
    }

    pub(super) fn register_buffers(&mut self, options: &RingOptions) -> io::Result<()> {
        let (count, bytes) = (options.registered_buffers, options.registered_buffer_bytes);
        // Whole blocks are what gets locked.
        let bytes = bytes.checked_next_multiple_of(BLOCK_BYTES).unwrap_or(usize::MAX);
        if count > REGISTERED_BUFFERS_MAX || count.saturating_mul(bytes) > REGISTERED_BYTES_MAX {
            return Err(io::Error::other("the limits are 16,384 buffers and 1 GiB in all"));
        }
        let no_room = || io::Error::other("RLIMIT_MEMLOCK (`ulimit -l`) leaves no room");
        let reservation = Reservation::new((count * bytes) as u64).ok_or_else(no_room)?;
        let memory: Vec<_> = (0..count).map(|_| Memory::new(&[], bytes)).collect();
        let ranges: Vec<_> = memory.iter().map(Memory::as_iovec).collect();
        // SAFETY: the pool keeps registered memory for as long as we keep the pool.
        match unsafe { self.kernel().register_buffers(&ranges) } {
            Err(error) if error.kind() == io::ErrorKind::OutOfMemory => return Err(no_room()),
            result => result?,
        }
        self.pool = Arc::new(Pool::new(memory));
        self.reservation = Some(reservation);
        Ok(())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.backlog.len() == 0 && self.vacant.len() == self.flights.len()
    }

    fn can_submit(&mut self, entries: usize) -> bool {
        let queue = self.ring.submission();
        queue.len() + entries <= queue.capacity()
    }

    /// Whether a job is waiting, and the completion queue has room for its answers.
    fn is_launch_due(&self) -> bool {
        let answers_max = self.ring.params().cq_entries() as usize;
        self.backlog.len() > 0 && self.answers_due + LAUNCH_ROOM <= answers_max
    }

    /// # Safety
    /// What the entries point at must stay alive and untouched until they are answered.
    unsafe fn push(&mut self, entries: &[Entry]) {
        // SAFETY: the caller's promise. A chain is published whole, so SQPOLL never sees half.
        unsafe { self.ring.submission().push_multiple(entries) }.expect("room was checked");
        self.answers_due += entries.len();
    }

    /// Moves jobs from the backlog to the submission queue. Returns whether any moved.
    pub(super) fn fill(&mut self) -> bool {
        let waiting = self.backlog.len();
        while self.is_launch_due() && self.can_submit(LAUNCH_ROOM) {
            let job = self.backlog.pop().expect("the backlog is not empty");
            self.launch(job);
        }
        self.backlog.len() < waiting
    }

    fn launch(&mut self, mut job: Job<Target>) {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.flights.push(None);
            self.flights.len() - 1
        });
        let buffer_index = job.buffer().and_then(|buffer| buffer.registration(&self.pool));
        // Slots are those of the main ring.
        let slot = job.file.slot().filter(|_| !self.ring.params().is_setup_iopoll());
        let (file, call) = job.next_call();
        let Entries { first, linked_sync, bytes } =
            Entries::new(call, file.as_ref(), slot, buffer_index);
        let answers_due = 1 + usize::from(linked_sync.is_some());
        self.flights[index] = Some(Flight { job, bytes, answers_due, results: Results::default() });
        let first = first.user_data(index as u64);
        // SAFETY: the flight owns the buffer and the file, and only `reap` takes it out.
        unsafe {
            match linked_sync {
                Some(sync) => self.push(&[first, sync.user_data(index as u64 | LINKED_SYNC)]),
                None => self.push(&[first]),
            }
        }
    }

    /// Starts what is in the submission queue and has due completions posted, without blocking.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        let polling = self.ring.params().is_setup_iopoll() && self.answers_due > 0;
        let queue = self.ring.submission();
        let needed = polling || !queue.is_empty() || queue.taskrun();
        drop(queue);
        if needed { self.enter(|kernel| kernel.submit()) } else { Ok(()) }
    }

    /// Like `flush`, but sleeps until there is a completion, the waker is woken or time is up.
    pub(super) fn sleep(
        &mut self,
        waker: &Arc<EventWaker>,
        mut timeout: Option<Duration>,
    ) -> io::Result<()> {
        // SQPOLL frees submission slots after posting their completions, and announces nothing.
        // So a sleep for want of a slot is kept short. Yielding instead would, on a busy core, give
        // away a whole time slice for each entry.
        if self.is_launch_due() || !self.can_submit(1) {
            timeout = Some(timeout.unwrap_or(SLOT_WAIT).min(SLOT_WAIT));
        } else if self.listener.is_none() {
            let mut counter = self.spare_counter.take().unwrap_or_else(|| Buffer::zeroed(8));
            let event = Fd(waker.as_fd().as_raw_fd());
            let read = opcode::Read::new(event, counter.as_mut_ptr(), 8).build();
            self.listener = Some(Listener { waker: Arc::clone(waker), counter });
            // SAFETY: the listener owns the buffer and the eventfd, and only `reap` takes it out.
            unsafe { self.push(&[read.user_data(WAKER)]) };
        }
        // The kernel counts a wait with any request pending as iowait, and the listener always is
        // one: an idle ring would look like a saturated disk. Linux 6.15 lets us say otherwise.
        let mut flags = EnterFlags::empty();
        let is_resting = self.is_idle() && self.ring.params().is_feature_no_iowait();
        flags.set(EnterFlags::NO_IOWAIT, is_resting);
        let timeout = timeout.map(|timeout| Timespec::from(timeout.min(SLEEP_MAX)));
        let arguments = timeout.iter().fold(SubmitArgs::new(), SubmitArgs::timespec);
        self.enter(|kernel| kernel.submit_with_args_and_flags(1, &arguments, flags))
    }

    fn enter(&mut self, call: impl FnOnce(Submitter<'_>) -> io::Result<usize>) -> io::Result<()> {
        match call(self.kernel()) {
            // Short of memory, the kernel stops anywhere, even between a write and its sync. An
            // SQPOLL thread could do the same, but the kernel gives no way to tell.
            Ok(1..)
                if !self.ring.params().is_setup_sqpoll() && !self.ring.submission().is_empty() =>
            {
                for flight in self.flights.iter_mut().flatten() {
                    flight.results.severed |= flight.job.is_durable_write();
                }
            }
            Ok(_) => {}
            Err(error) => match error.raw_os_error() {
                Some(libc::EINTR | libc::ETIME) => {}
                // The entries stay queued, and the next call offers them again.
                Some(libc::EAGAIN | libc::EBUSY | libc::ENOMEM) => thread::yield_now(),
                _ => return Err(error),
            },
        }
        Ok(())
    }

    pub(super) fn has_answers(&mut self) -> bool {
        !self.ring.completion().is_empty()
    }

    /// The next job whose attempt has ended, with the result.
    pub(super) fn reap(&mut self) -> Option<(Job<Target>, io::Result<usize>)> {
        loop {
            let answer = self.ring.completion().next()?;
            self.answers_due -= 1;
            if answer.user_data() == WAKER {
                self.spare_counter = self.listener.take().map(|listener| listener.counter);
                continue;
            }
            let index = (answer.user_data() & !LINKED_SYNC) as usize;
            let flight = self.flights[index].as_mut().expect("every answer has a flight");
            match answer.user_data() & LINKED_SYNC {
                0 => flight.results.first = answer.result(),
                _ => flight.results.linked_sync = answer.result(),
            }
            flight.answers_due -= 1;
            if let Some(flight) = self.flights[index].take_if(|flight| flight.answers_due == 0) {
                self.vacant.push(index);
                return Some((flight.job, flight.results.combine(flight.bytes)));
            }
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        if let Some(listener) = &self.listener {
            listener.waker.signal();
        }
        while self.answers_due > 0 {
            if self.enter(|kernel| kernel.submit_and_wait(1)).is_err() {
                // The kernel may still use the buffers and write to the files.
                let flights = mem::take(&mut self.flights);
                return mem::forget((flights, self.listener.take(), Arc::clone(&self.lock)));
            }
            while self.reap().is_some() {}
        }
        // Closing would let go of the files and the locked memory too, but only some time later,
        // and until then the file system could not be unmounted.
        let _ = self.kernel().unregister_files();
        if self.reservation.is_some() {
            let _ = self.kernel().unregister_buffers();
        }
    }
}
