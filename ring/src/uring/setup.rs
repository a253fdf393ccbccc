//! Gets the best ring that the host allows, and says what it refused.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::Duration;
use std::{fs, thread};

use io_uring::IoUring;
use io_uring::types::{SubmitArgs, Timespec};

use super::memlock;
use crate::os::Cores;
use crate::{RingMode, RingOptions};

/// Room for a write, its linked sync and the waker, as a power of two.
const DEPTH_MIN: u32 = 4;
/// The kernel's limit.
const DEPTH_MAX: u32 = 32_768;
/// How long the SQPOLL thread spins after its last entry before it sleeps.
const SQPOLL_IDLE_MILLISECONDS: u32 = 10;
/// The kernel returns the locked memory of closed rings in the background, so it pays to wait.
const MEMORY_RETRIES: u32 = 10;
const MEMORY_RETRY_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
enum Flavour {
    Sqpoll {
        core: usize,
    },
    /// Linux 6.1: completion work waits until we ask, and a flag says when to.
    Deferred,
    /// Linux 5.19: completion work does not interrupt us.
    Cooperative,
    Plain,
    Iopoll,
}

/// The ring for everything but polled reads.
pub(super) fn main_ring(
    options: &RingOptions,
    cores: &Cores,
    mode: &mut RingMode,
) -> io::Result<IoUring> {
    let depth = options.depth.clamp(DEPTH_MIN, DEPTH_MAX);
    let mut ring = None;
    if options.sqpoll {
        let built = options
            .sqpoll_core
            .or_else(|| cores.opposite_this_thread())
            .ok_or_else(|| io::Error::other("its thread needs a second core"))
            .and_then(|core| build(Flavour::Sqpoll { core }, depth));
        ring = mode.optional("SQPOLL", built);
        mode.sqpoll = ring.is_some();
    }
    let ring = match ring {
        Some(ring) => ring,
        None => unpolled_ring(depth).map_err(explain)?,
    };
    let granted = ring.params().sq_entries();
    if granted < depth {
        let shortfall =
            format!("the ring has {granted} entries, not {depth}: RLIMIT_MEMLOCK is low");
        mode.shortfalls.push(shortfall);
    }
    Ok(ring)
}

fn unpolled_ring(depth: u32) -> io::Result<IoUring> {
    for flavour in [Flavour::Deferred, Flavour::Cooperative] {
        match build(flavour, depth) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
            result => return result,
        }
    }
    build(Flavour::Plain, depth)
}

/// The ring for polled reads. It takes no syncs, which is why it is a second one.
pub(super) fn iopoll_ring(depth: u32) -> io::Result<IoUring> {
    build(Flavour::Iopoll, depth)
}

/// Recent kernels accept polled reads on any device and quietly serve them by interrupt, which
/// would burn a core for nothing. Only sysfs tells.
pub(super) fn check_device_polls(directory: impl AsFd) -> io::Result<()> {
    let device = rustix::fs::fstat(directory)?.st_dev;
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    // A partition has its parent's queue.
    let polls = ["queue", "../queue"].iter().any(|queue| {
        fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/{queue}/io_poll"))
            .is_ok_and(|setting| setting.trim() == "1")
    });
    let cause = "the device has no poll queues (for NVMe, see the nvme.poll_queues parameter)";
    if polls { Ok(()) } else { Err(io::Error::new(ErrorKind::Unsupported, cause)) }
}

/// Builds a ring of `depth`, or a smaller one if locked memory is short.
fn build(flavour: Flavour, depth: u32) -> io::Result<IoUring> {
    let mut builder = IoUring::builder();
    match flavour {
        Flavour::Sqpoll { core } => {
            builder.setup_sqpoll(SQPOLL_IDLE_MILLISECONDS).setup_sqpoll_cpu(core as u32)
        }
        Flavour::Deferred => {
            builder.setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag()
        }
        Flavour::Cooperative => builder.setup_coop_taskrun().setup_taskrun_flag(),
        Flavour::Plain => &mut builder,
        Flavour::Iopoll => builder.setup_iopoll(),
    };
    let mut depth = memlock::affordable_depth(depth);
    let mut retries = 0..MEMORY_RETRIES;
    loop {
        let error = match builder.build(depth) {
            Ok(ring) => return check_usable(&ring).map(|()| ring),
            Err(error) => error,
        };
        match error.kind() {
            ErrorKind::Interrupted => {}
            ErrorKind::OutOfMemory if depth > DEPTH_MIN => depth = (depth / 2).max(DEPTH_MIN),
            ErrorKind::OutOfMemory if retries.next().is_some() => {
                thread::sleep(MEMORY_RETRY_INTERVAL);
            }
            _ => return Err(error),
        }
    }
}

fn check_usable(ring: &IoUring) -> io::Result<()> {
    if !ring.params().is_feature_ext_arg() || !ring.params().is_feature_native_workers() {
        return Err(io::Error::new(ErrorKind::Unsupported, "it takes Linux 5.12 or later"));
    }
    if ring.params().is_setup_iopoll() {
        return Ok(());
    }
    // A seccomp profile may allow a ring to be made and still deny entering it.
    match ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::new())) {
        Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

pub(super) fn explain(error: io::Error) -> io::Error {
    let advice = match error.raw_os_error() {
        None => "",
        Some(libc::ENOMEM) => {
            "; the rings of all this user's processes count against RLIMIT_MEMLOCK, so raise \
             `ulimit -l`"
        }
        Some(libc::EMFILE | libc::ENFILE) => "; each ring is an open file, so raise `ulimit -n`",
        Some(_) => {
            "; the usual causes are a container's seccomp profile and the \
             kernel.io_uring_disabled sysctl"
        }
    };
    io::Error::new(error.kind(), format!("io_uring is unavailable: {error}{advice}"))
}

impl RingMode {
    /// The feature if it was granted. Otherwise notes the shortfall.
    pub(super) fn optional<T>(&mut self, feature: &str, result: io::Result<T>) -> Option<T> {
        result.map_err(|cause| self.shortfalls.push(format!("{feature} is off: {cause}"))).ok()
    }
}
