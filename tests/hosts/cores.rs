//! Affinity masks and CPU quotas.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, process, thread};

use pinslot::{Config, Engine, Error, Pinning};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::support::child::in_child_with;
use crate::support::system::other_threads;
use crate::support::{BACKENDS, Receipts, exercise, wait_until};
use crate::workload;

fn needs_two_cores(_: &Path) -> Result<(), String> {
    let cores = thread::available_parallelism().unwrap().get();
    if cores > 1 { Ok(()) } else { Err("needs two cores".into()) }
}

fn allowed_cores(thread: Option<Pid>) -> Vec<usize> {
    let mask = sched_getaffinity(thread).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&core| mask.is_set(core)).collect()
}

fn confine_to(cores: &[usize]) {
    let mut mask = CpuSet::new();
    cores.iter().for_each(|&core| mask.set(core));
    sched_setaffinity(None, &mask).unwrap();
}

fn shards_by_default(store: &Path) -> usize {
    Engine::open(store, Config::default()).unwrap().stats().shards.len()
}

#[test]
fn more_shards_than_cores_in_a_mask_without_core_0() {
    in_child_with(needs_two_cores, |scratch| {
        let core = allowed_cores(None).pop().unwrap();
        confine_to(&[core]);
        assert_eq!(shards_by_default(&scratch.join("default")), 1);

        let (store, receipts) = (scratch.join("store"), Receipts::default());
        for backend in BACKENDS {
            let config = workload::config().shards(5).io_backend(backend);
            let stats = receipts.exercise(&store, &config);
            assert!(stats.shards.iter().all(|shard| shard.core == Some(core)), "{stats:#?}");
        }

        let _engine = Engine::open(&store, workload::config()).unwrap();
        let is_shard = |path: &Path| {
            let name = fs::read_to_string(path.join("comm")).unwrap_or_default();
            name.trim().strip_prefix("pinslot-").is_some_and(|rest| rest.parse::<u8>().is_ok())
        };
        let shards = || other_threads().into_iter().filter(|(_, path)| is_shard(path));
        wait_until("five shards are running", || shards().count() == 5);
        assert!(shards().all(|(id, _)| allowed_cores(Pid::from_raw(id)) == [core]));

        let outside = Config::default().pinning(Pinning::Cores(vec![0]));
        let error = Engine::open(scratch.join("outside"), outside).unwrap_err();
        assert!(matches!(&error, Error::Invalid(why) if why.contains("core 0")), "{error}");
    });
}

#[test]
fn a_store_moves_between_core_counts() {
    in_child_with(needs_two_cores, |scratch| {
        let cores = allowed_cores(None);
        for (before, after) in [(1, 2), (2, 1)] {
            let (store, receipts) = (scratch.join(before.to_string()), Receipts::default());
            for count in [before, after] {
                confine_to(&cores[..count]);
                assert_eq!(receipts.exercise(&store, &Config::default()).shards.len(), before);
            }
        }
    });
}

/// A cgroup below this process's own, which allows half a core.
struct Quota(PathBuf);

impl Quota {
    /// Leaves a link to it in `scratch`.
    fn new(scratch: &Path) -> Result<Self, String> {
        needs_two_cores(scratch)?;
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let own = |controller: &str| {
            membership.lines().find_map(|line| {
                let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
                let mount = Path::new("/sys/fs/cgroup").join(controller);
                controllers.split(',').any(|name| name == controller).then(|| mount.join(group))
            })
        };
        let first_version = own("cpu").map(|parent| (parent, "cpu.cfs_quota_us"));
        let (parent, file) =
            first_version.or_else(|| Some((own("")?, "cpu.max"))).ok_or("needs cgroups")?;
        let group = parent.join(format!("pinslot-test-{}", process::id()));
        let lacking = |error| format!("needs to make a CPU cgroup in {parent:?}: {error}");
        fs::create_dir(&group).map_err(lacking)?;
        let quota = Self(group);
        fs::write(quota.0.join(file), "50000").map_err(lacking)?;
        symlink(&quota.0, scratch.join("cgroup")).unwrap();
        Ok(quota)
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        wait_until("the cgroup is empty", || fs::remove_dir(&self.0).is_ok());
    }
}

#[test]
fn the_shard_count_follows_a_cpu_quota() {
    in_child_with(Quota::new, |scratch| {
        assert!(shards_by_default(&scratch.join("free")) > 1);
        fs::write(scratch.join("cgroup/cgroup.procs"), process::id().to_string()).unwrap();
        assert_eq!(shards_by_default(&scratch.join("limited")), 1);
        exercise(&scratch.join("throttled"), &workload::config());
    });
}
