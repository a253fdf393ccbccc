//! What `/proc` and `/sys` say of the machine and of the drive under a directory.
//!
//! This only reads. A container may hide any of it, so what cannot be found is `None`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;

use crate::failure::{Exit, Failure, Result};
use crate::units;

#[derive(Serialize)]
pub struct Machine {
    pub kernel: String,
    pub processor: Option<String>,
    /// What the affinity mask and the CPU quota allow.
    pub usable_cores: usize,
    pub memory_bytes: u64,
}

impl Machine {
    pub fn describe() -> Self {
        let processors = read("/proc/cpuinfo").unwrap_or_default();
        let model = processors.lines().find(|line| line.starts_with("model name"));
        let system = rustix::system::sysinfo();
        Self {
            kernel: rustix::system::uname().release().to_string_lossy().into(),
            processor: model.and_then(|line| Some(line.split_once(':')?.1.trim().into())),
            usable_cores: std::thread::available_parallelism().map_or(1, usize::from),
            memory_bytes: (system.totalram as u64).saturating_mul(system.mem_unit.into()),
        }
    }

    pub fn summary(&self) -> String {
        format!(
            "{}, {}, {} of memory, Linux {}",
            self.processor.as_deref().unwrap_or(std::env::consts::ARCH),
            units::counted(self.usable_cores as u64, "usable core"),
            units::bytes(self.memory_bytes),
            self.kernel
        )
    }
}

#[derive(Default, Serialize)]
pub struct Drive {
    pub file_system: Option<String>,
    pub mount_options: Vec<String>,
    pub device: Option<String>,
    pub model: Option<String>,
    pub logical_sector_bytes: Option<u64>,
    pub physical_sector_bytes: Option<u64>,
    /// `write back` or `write through`.
    pub write_cache: Option<String>,
    /// Whether one write can be made durable without flushing the whole cache.
    pub force_unit_access: Option<bool>,
}

impl Drive {
    pub fn under(directory: &Path) -> Result<Self> {
        let unreachable = Failure::io("open", directory);
        let path = directory.canonicalize().map_err(&unreachable)?;
        let metadata = path.metadata().map_err(&unreachable)?;
        if !metadata.is_dir() {
            return Err(Exit::NotFound.because(format!("{} is not a directory", path.display())));
        }
        let mounts = read("/proc/self/mounts").unwrap_or_default();
        let mount = mount_of(&path, &mounts);
        // On btrfs the files' device number is made up, and only the mount names the real one.
        let source = mount.and_then(|[source, ..]| fs::metadata(source).ok()).map(|at| at.rdev());
        let disk = [Some(metadata.dev()), source].into_iter().flatten().find_map(|device| {
            let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
            let block = fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok()?;
            // A partition has its parent's queue.
            block.ancestors().take(2).find(|disk| disk.join("queue").exists()).map(Path::to_owned)
        });
        let setting = |name| read(disk.as_ref()?.join(name));
        let number = |name| setting(name)?.parse().ok();
        let options = mount.into_iter().flat_map(|[.., options]| options.split(','));
        Ok(Self {
            file_system: mount.map(|[_, _, kind, _]| kind.into()),
            // The rest can name private paths, and reports get shared.
            mount_options: options.filter(|option| !option.contains('/')).map(Into::into).collect(),
            device: disk.as_ref().and_then(|disk| Some(disk.file_name()?.to_str()?.into())),
            model: setting("device/model"),
            logical_sector_bytes: number("queue/logical_block_size"),
            physical_sector_bytes: number("queue/physical_block_size"),
            write_cache: setting("queue/write_cache"),
            force_unit_access: number("queue/fua").map(|flag| flag == 1),
        })
    }

    pub fn is_memory(&self) -> bool {
        matches!(self.file_system.as_deref(), Some("tmpfs" | "ramfs"))
    }

    pub fn summary(&self) -> String {
        let parts = [
            Some(self.file_system.as_deref().unwrap_or("an unknown file system").into()),
            self.device.as_ref().map(|device| format!(" on {device}")),
            self.model.as_ref().map(|model| format!(" ({model})")),
            self.logical_sector_bytes.map(|bytes| format!(", {bytes}-byte sectors")),
            self.write_cache.as_ref().map(|mode| format!(", {} cache", mode.replace(' ', "-"))),
        ];
        parts.into_iter().flatten().collect()
    }
}

/// Whether other threads want half of the cores or more, throughout a short look. The load
/// average would still remember the build that has only just finished.
pub fn is_busy() -> bool {
    let others_running = |_| {
        std::thread::sleep(Duration::from_millis(10));
        let load = read("/proc/loadavg")?;
        load.split([' ', '/']).nth(3)?.parse::<usize>().ok()?.checked_sub(1)
    };
    let processors = read("/proc/cpuinfo").unwrap_or_default();
    let cores = processors.lines().filter(|line| line.starts_with("processor")).count();
    (0..10)
        .map(others_running)
        .all(|others| others.is_some_and(|others| 2 * others >= cores.max(1)))
}

/// A small text file without its final newline.
pub fn read(path: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).trim().into())
}

/// The source, mount point, type and options of the mount that holds `path`. Of two on one point,
/// the later hides the earlier.
fn mount_of<'a>(path: &Path, mounts: &'a str) -> Option<[&'a str; 4]> {
    mounts
        .lines()
        .filter_map(|line| line.split(' ').collect::<Vec<_>>().first_chunk().copied())
        .filter(|[_, point, ..]: &[&str; 4]| path.starts_with(point.replace("\\040", " ")))
        .max_by_key(|[_, point, ..]| point.len())
}

#[test]
fn the_innermost_and_latest_mount_holds_a_path() {
    let mounts = "a / ext4 rw 0 0\nb /my\\040data xfs rw 0 0\nc /my\\040data tmpfs ro 0 0";
    let kind = |path| mount_of(Path::new(path), mounts).unwrap()[2];
    assert_eq!([kind("/my data/store"), kind("/my database")], ["tmpfs", "ext4"]);
}
