//! Small file systems, which are unmounted when dropped. An error says why the host has none.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::wait_until;

pub struct Mount(PathBuf);

impl Mount {
    /// `kind` is tmpfs or ramfs. The latter ignores `bytes`.
    pub fn in_memory(point: &Path, kind: &str, bytes: u64) -> Result<Self, String> {
        Self::new(point, &["-t", kind, "-o", &format!("size={bytes}"), kind])
    }

    /// ext4 on a loop device, with its image beside `point`.
    pub fn ext4(point: &Path, sector_bytes: u32, bytes: u64) -> Result<Self, String> {
        Self::formatted(point, &["mkfs.ext4", "-q", "-b", "4096", "-m", "0"], sector_bytes, bytes)
    }

    /// The same for the file system that the command `mkfs` makes.
    pub fn formatted(
        point: &Path,
        mkfs: &[&str],
        sector_bytes: u32,
        bytes: u64,
    ) -> Result<Self, String> {
        let image = point.with_extension("image");
        fs::File::create(&image).unwrap().set_len(bytes).unwrap();
        run(mkfs[0], &mkfs[1..], &image)?;
        let device = run("losetup", &["-f", "--show", "-b", &sector_bytes.to_string()], &image)?;
        let mount = Self::new(point, &[&device]);
        // A device that is in use is detached when it is unmounted.
        run("losetup", &["-d"], device.as_ref()).unwrap();
        mount
    }

    /// A view of `source` through FUSE, which forwards locks on files as NFS does.
    pub fn fuse(source: &Path, point: &Path) -> Result<Self, String> {
        fs::create_dir(point).unwrap();
        let arguments = ["--multithreaded", "--enable-lock-forwarding", source.to_str().unwrap()];
        run("bindfs", &arguments, point).map(|_| Self(point.into()))
    }

    /// A second mount of `source`, which is busy only while files are open through it.
    pub fn bind(source: &Path, point: &Path) -> Result<Self, String> {
        Self::new(point, &["--bind", source.to_str().unwrap()])
    }

    /// Makes one attempt, with none of the delay of starting a program.
    pub fn unmount_at_once(self) -> rustix::io::Result<()> {
        rustix::mount::unmount(&self.0, rustix::mount::UnmountFlags::empty())?;
        std::mem::forget(self);
        Ok(())
    }

    fn new(point: &Path, arguments: &[&str]) -> Result<Self, String> {
        fs::create_dir(point).unwrap();
        run("mount", arguments, point).map(|_| Self(point.into()))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // The kernel may hold a dead process's files for a moment.
        wait_until("the file system unmounts", || run("umount", &[], &self.0).is_ok());
    }
}

pub fn remount_read_only(point: &Path) {
    wait_until("the file system remounts", || run("mount", &["-o", "remount,ro"], point).is_ok());
}

fn run(program: &str, arguments: &[&str], path: &Path) -> Result<String, String> {
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    match &Command::new(program).args(arguments).arg(path).output() {
        Ok(output) if output.status.success() => Ok(text(&output.stdout)),
        Ok(output) => Err(format!("needs root and loop devices: {}", text(&output.stderr))),
        Err(error) => Err(format!("needs {program}: {error}")),
    }
}
