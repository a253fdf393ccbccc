//! The kernel, and the limits of this process. Features are tried, not inferred from a version.

use std::io;

use io_uring::IoUring;
use io_uring::types::{SubmitArgs, Timespec};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities, sched_getaffinity};

use super::Finding;
use crate::host::{self, Machine};
use crate::units;

/// A shard registers 3 MiB of buffers, and buffers get only half of the limit.
const MEMLOCK_BYTES_PER_SHARD: u64 = 6 << 20;
const RING_DEPTH: u32 = 4;

pub(super) fn examine(machine: &Machine) -> Vec<Finding> {
    let mut findings = vec![kernel(&machine.kernel)];
    let ring = try_ring();
    findings.push(io_uring(&ring));
    if ring.is_ok() {
        findings.push(flags());
    }
    findings.extend([memlock(machine.usable_cores), cores(machine.usable_cores), huge_pages()]);
    findings
}

fn kernel(release: &str) -> Finding {
    let mut numbers = release.split(|next: char| !next.is_ascii_digit()).map(str::parse::<u32>);
    let version = numbers.next().and_then(Result::ok).zip(numbers.next().and_then(Result::ok));
    Finding::new("kernel", format!("Linux {release}")).short_if(
        version.is_some_and(|version| version < (5, 12)),
        "io_uring is too old to use, so all I/O goes through worker threads",
        "upgrade to Linux 6.1 or later",
    )
}

/// A seccomp profile may allow making a ring and still deny entering it.
fn try_ring() -> io::Result<()> {
    let ring = IoUring::new(RING_DEPTH)?;
    if !ring.params().is_feature_native_workers() {
        return Err(io::Error::other("it takes Linux 5.12 or later"));
    }
    match ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::new())) {
        Err(cause) if cause.raw_os_error() != Some(libc::ETIME) => Err(cause),
        _ => Ok(()),
    }
}

fn io_uring(ring: &io::Result<()>) -> Finding {
    let Err(cause) = ring else { return Finding::new("io_uring", "available") };
    let sysctl = host::read("/proc/sys/kernel/io_uring_disabled");
    let fix = match (cause.raw_os_error(), sysctl.as_deref()) {
        (None, _) => "upgrade to Linux 6.1 or later",
        (Some(libc::ENOMEM), _) => "raise the memlock limit, which rings count against",
        (_, Some("1" | "2")) => "sysctl kernel.io_uring_disabled=0",
        _ => "allow io_uring_setup, io_uring_enter and io_uring_register in the seccomp profile",
    };
    let cost = "pread/pwrite on worker threads: as safe, with a thread hand-off for every I/O";
    Finding::new("io_uring", format!("unavailable: {cause}")).short_if(true, cost, fix)
}

fn flags() -> Finding {
    type Builder = io_uring::Builder;
    let accepts = |set: fn(&mut Builder) -> &mut Builder| {
        set(&mut IoUring::builder()).build(RING_DEPTH).is_ok()
    };
    let defers = accepts(|ring| ring.setup_single_issuer().setup_defer_taskrun());
    let flags = [
        ("COOP_TASKRUN", accepts(Builder::setup_coop_taskrun)),
        ("SINGLE_ISSUER", accepts(Builder::setup_single_issuer)),
        ("DEFER_TASKRUN", defers),
        ("SQPOLL", accepts(|ring| ring.setup_sqpoll(1))),
    ];
    let words = flags.map(|(name, works)| if works { name.into() } else { format!("no {name}") });
    Finding::new("io_uring flags", words.join(", ")).short_if(
        !defers,
        "completions break in on a shard instead of waiting until it asks for them",
        "upgrade to Linux 6.1 or later",
    )
}

fn memlock(shards: usize) -> Finding {
    if capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK)) {
        return Finding::new(
            "memlock",
            "waived by CAP_IPC_LOCK; run this as the application's user",
        );
    }
    let Some(limit) = getrlimit(Resource::Memlock).current else {
        return Finding::new("memlock", "unlimited");
    };
    let wanted = MEMLOCK_BYTES_PER_SHARD * shards as u64;
    let found = format!(
        "{} for all of this user's processes; a shard on each core can use {}",
        units::bytes(limit),
        units::bytes(wanted)
    );
    Finding::new("memlock", found).short_if(
        limit < wanted,
        "some shards go without registered buffers, or beside other processes without io_uring",
        format!(
            "`ulimit -l {}`, or LimitMEMLOCK={}M in the systemd unit",
            wanted >> 10,
            wanted >> 20
        ),
    )
}

fn cores(usable: usize) -> Finding {
    let allowed = sched_getaffinity(None).map_or(usable, |mask| mask.count() as usize);
    if usable < allowed {
        return Finding::new("usable cores", format!("a CPU quota of {usable} on {allowed} cores"))
            .short_if(
                true,
                "once the quota is spent, every shard stalls until the next period",
                "give the process whole cores with a cpuset, in place of a quota",
            );
    }
    Finding::new("usable cores", usable).short_if(
        usable < 2,
        "a shard and its callers take turns on the one core",
        "allow at least two: see taskset, the cpuset, or the machine's size",
    )
}

fn huge_pages() -> Finding {
    const SETTING: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
    if rustix::param::page_size() > 4096 {
        return Finding::new("huge pages", "not used: on this kernel each is too large");
    }
    let choices = host::read(SETTING).unwrap_or_default();
    match choices.split(['[', ']']).nth(1) {
        None => Finding::unknown("huge pages", "the kernel does not say"),
        Some(choice) => Finding::new("huge pages", choice).short_if(
            choice == "never",
            "lookups in a large store miss the TLB more often",
            format!("echo madvise > {SETTING}"),
        ),
    }
}
