//! What Linux says about this process and this machine.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use rustix::fs::{Advice, fadvise};
use rustix::time::{ClockId, clock_gettime};

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// The value in a `name: value` line of a file under /proc.
fn field(path: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.split_once(':'));
    Ok(line.with_context(|| format!("{path} has no {name}"))?.1.trim().to_owned())
}

fn field_bytes(path: &str, name: &str) -> Result<u64> {
    Ok(field(path, name)?.trim_end_matches(" kB").parse::<u64>()? << 10)
}

pub fn resident_bytes() -> Result<u64> {
    field_bytes("/proc/self/status", "VmRSS")
}

pub fn peak_resident_bytes() -> Result<u64> {
    field_bytes("/proc/self/status", "VmHWM")
}

/// The hardware, the file system that `dir` is on, and the kernel.
pub fn describe_machine(dir: &Path) -> Result<String> {
    let processor = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| "unnamed".into());
    let is_virtual =
        field("/proc/cpuinfo", "flags").is_ok_and(|flags| flags.contains("hypervisor"));
    let machine = if is_virtual { "virtual machine" } else { "machine" };
    let memory_gib = field_bytes("/proc/meminfo", "MemTotal")? >> 30;
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let kernel = release.split('-').next().unwrap_or_default();
    let (cores, file_system) = (cores(), file_system(dir)?);
    Ok(format!(
        "A {cores}-core {machine}: {processor}, {memory_gib} GiB, {file_system}, Linux {kernel}"
    ))
}

fn file_system(dir: &Path) -> Result<String> {
    let (dir, mounts) = (dir.canonicalize()?, fs::read_to_string("/proc/self/mounts")?);
    let mounts = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1);
        fields.next().filter(|point| dir.starts_with(point)).zip(fields.next())
    });
    let innermost = mounts.max_by_key(|(point, _)| point.len());
    Ok(innermost.map_or("an unknown file system", |(_, kind)| kind).to_owned())
}

pub fn is_in_memory(dir: &Path) -> Result<bool> {
    const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;
    Ok(rustix::fs::statfs(dir)?.f_type == TMPFS_MAGIC)
}

/// The share of one core that this process uses while the calling thread sleeps for `period`.
pub fn cpu_share(period: Duration) -> f64 {
    let before = clock_gettime(ClockId::ProcessCPUTime);
    thread::sleep(period);
    let used = clock_gettime(ClockId::ProcessCPUTime) - before;
    (used.tv_sec as f64 + used.tv_nsec as f64 / 1e9) / period.as_secs_f64()
}

/// Waits, for 30 seconds at most, until the engine's background threads have run out of work.
pub fn wait_until_quiet() {
    let started = Instant::now();
    while cpu_share(Duration::from_millis(100)) > 0.02 && started.elapsed().as_secs() < 30 {}
}

/// The blocks that a file or a directory tree occupies; holes do not count.
pub fn disk_bytes(path: &Path) -> io::Result<u64> {
    let metadata = match fs::symlink_metadata(path) {
        // A compaction may remove a file after it was listed.
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        metadata => metadata?,
    };
    match metadata.is_dir() {
        true => fs::read_dir(path)?.map(|entry| disk_bytes(&entry?.path())).sum(),
        false => Ok(metadata.blocks() * 512),
    }
}

/// Drops the files under `path` from the page cache. No process may have them mapped.
pub fn evict(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return fs::read_dir(path)?.try_for_each(|entry| evict(&entry?.path()));
    }
    let file = fs::File::open(path)?;
    // The kernel keeps dirty pages, whatever it is advised.
    file.sync_all()?;
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}
