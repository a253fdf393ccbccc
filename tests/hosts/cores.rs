//! Where shards run, under affinity masks, cpusets and CPU quotas.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, process, thread};

use pinslot::{Config, Engine, Error, Pinning};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::support::child::in_child_with;
use crate::support::system::other_threads;
use crate::support::{BACKENDS, Receipts, exercise, needs_two_cores, skip, wait_until};
use crate::workload;

fn allowed_cores(thread: Option<Pid>) -> Vec<usize> {
    let mask = sched_getaffinity(thread).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&core| mask.is_set(core)).collect()
}

fn confine_to(cores: &[usize]) {
    let mut mask = CpuSet::new();
    cores.iter().for_each(|&core| mask.set(core));
    sched_setaffinity(None, &mask).unwrap();
}

fn thread_name(thread: &Path) -> String {
    fs::read_to_string(thread.join("comm")).unwrap_or_default().trim().into()
}

/// The id and the `/proc` directory of each shard's thread.
fn shards() -> impl Iterator<Item = (i32, PathBuf)> {
    other_threads().into_iter().filter(|(_, path)| {
        thread_name(path).strip_prefix("pinslot-").is_some_and(|rest| rest.parse::<u8>().is_ok())
    })
}

fn one_shard() -> Config {
    workload::config().shards(1)
}

fn core_of(engine: &Engine) -> usize {
    engine.stats().shards[0].core.unwrap()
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
        wait_until("five shards are running", || shards().count() == 5);
        assert!(shards().all(|(id, _)| allowed_cores(Pid::from_raw(id)) == [core]));
    });
}

/// That is how `isolcpus` cores look to a process.
#[test]
fn a_named_core_may_lie_outside_the_inherited_mask() {
    in_child_with(needs_two_cores, |scratch| {
        let [inherited, isolated] = *allowed_cores(None).first_chunk().unwrap();
        confine_to(&[inherited]);
        let config = one_shard().pinning(Pinning::Cores(vec![isolated]));
        let engine = Engine::open(scratch.join("store"), config).unwrap();
        assert_eq!(core_of(&engine), isolated);
        assert_eq!(allowed_cores(Pid::from_raw(shards().next().unwrap().0)), [isolated]);
        assert_eq!(allowed_cores(None), [inherited]);
    });
}

#[test]
fn a_new_engine_gets_the_core_that_a_closed_one_gave_back() {
    in_child_with(needs_two_cores, |scratch| {
        confine_to(&allowed_cores(None)[..2]);
        let open = |name| Engine::open(scratch.join(name), one_shard()).unwrap();
        let (lasting, mut closed) = (open("lasting"), Vec::new());
        for _ in 0..20 {
            let brief = open("brief");
            assert_ne!(core_of(&brief), core_of(&lasting));
            brief.close().unwrap();
            closed.push(brief);
        }
    });
}

#[test]
fn processes_that_are_each_pid_1_do_not_all_choose_one_core() {
    const STORE_VARIABLE: &str = "PINSLOT_HOSTS_CONTAINED_STORE";
    if let Some(store) = env::var_os(STORE_VARIABLE) {
        assert_eq!(process::id(), 1);
        let engine = Engine::open(store, one_shard()).unwrap();
        return println!("<{}>", core_of(&engine));
    }
    let contained = || {
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--pid", "--fork"]);
        unshare
    };
    let store = tempfile::tempdir().unwrap();
    let can_contain = contained().arg("true").output().is_ok_and(|ran| ran.status.success());
    if !can_contain || needs_two_cores(store.path()).is_err() {
        return skip("needs two cores, and `unshare --pid`");
    }
    let chosen_core = || {
        let mut test = contained();
        test.arg(env::current_exe().unwrap()).env(STORE_VARIABLE, store.path());
        test.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
        let output = String::from_utf8(test.output().unwrap().stdout).unwrap();
        output.split(['<', '>']).nth(1).expect(&output).parse::<usize>().unwrap()
    };
    let first = chosen_core();
    assert!((0..40).any(|_| chosen_core() != first), "all chose core {first}");
}

#[test]
fn a_poller_never_shares_its_shards_core() {
    let needs_sqpoll = |scratch: &Path| {
        needs_two_cores(scratch)?;
        let engine = Engine::open(scratch.join("probe"), one_shard().sqpoll(true)).unwrap();
        let mode = engine.stats().shards.remove(0).io;
        if mode.sqpoll { Ok(()) } else { Err(mode.shortfalls.join("; ")) }
    };
    in_child_with(needs_sqpoll, |scratch| {
        let [first, second] = *allowed_cores(None).first_chunk().unwrap();
        confine_to(&[first, second]);
        let pinnings = [Pinning::Cores(vec![first]), Pinning::Cores(vec![second]), Pinning::Auto];
        for pinning in pinnings.iter().cycle().take(24) {
            let config = one_shard().sqpoll(true).pinning(pinning.clone());
            let engine = Engine::open(scratch.join("store"), config).unwrap();
            // The last round's threads may linger. A poller is named after its ring's thread.
            wait_until("one shard is running", || shards().count() == 1);
            let name = format!("iou-sqp-{}", shards().next().unwrap().0);
            let poller = other_threads().into_iter().find(|(_, path)| thread_name(path) == name);
            let other = if core_of(&engine) == first { second } else { first };
            assert_eq!(allowed_cores(Pid::from_raw(poller.unwrap().0)), [other], "{pinning:?}");
        }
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

/// A cgroup below this process's own.
struct Cgroup(PathBuf);

impl Cgroup {
    /// One that allows half a core.
    fn with_quota(scratch: &Path) -> Result<Self, String> {
        let (group, is_first_version) = Self::new(scratch, "cpu")?;
        group.set(if is_first_version { "cpu.cfs_quota_us" } else { "cpu.max" }, "50000")
    }

    /// One that allows only the last of this thread's cores.
    fn with_cpuset(scratch: &Path) -> Result<Self, String> {
        let (group, _) = Self::new(scratch, "cpuset")?;
        let nodes = fs::read_to_string(group.0.with_file_name("cpuset.mems")).unwrap_or_default();
        let core = allowed_cores(None).pop().unwrap();
        group.set("cpuset.mems", &nodes)?.set("cpuset.cpus", &core.to_string())
    }

    /// Leaves a link to it in `scratch`, and says whether it is of the first version of cgroups.
    fn new(scratch: &Path, controller: &str) -> Result<(Self, bool), String> {
        needs_two_cores(scratch)?;
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let own = |controller: &str| {
            membership.lines().find_map(|line| {
                let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
                let mount = Path::new("/sys/fs/cgroup").join(controller);
                controllers.split(',').any(|name| name == controller).then(|| mount.join(group))
            })
        };
        let parent = own(controller).or_else(|| own("")).ok_or("needs cgroups")?;
        let group = parent.join(format!("pinslot-test-{controller}-{}", process::id()));
        fs::create_dir(&group)
            .map_err(|error| format!("needs to make a cgroup in {parent:?}: {error}"))?;
        symlink(&group, scratch.join("cgroup")).unwrap();
        Ok((Self(group), own(controller).is_some()))
    }

    fn set(self, file: &str, value: &str) -> Result<Self, String> {
        let lacking = |error| format!("needs to set {file} of a cgroup: {error}");
        fs::write(self.0.join(file), value).map_err(lacking).map(|()| self)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        wait_until("the cgroup is empty", || fs::remove_dir(&self.0).is_ok());
    }
}

#[test]
fn a_core_outside_the_cpuset_is_refused() {
    in_child_with(Cgroup::with_cpuset, |scratch| {
        fs::write(scratch.join("cgroup/cgroup.procs"), process::id().to_string()).unwrap();
        let outside = Config::default().pinning(Pinning::Cores(vec![0]));
        let error = Engine::open(scratch.join("outside"), outside).unwrap_err();
        assert!(matches!(&error, Error::Invalid(why) if why.contains("core 0")), "{error}");
    });
}

#[test]
fn the_shard_count_follows_a_cpu_quota() {
    in_child_with(Cgroup::with_quota, |scratch| {
        assert!(shards_by_default(&scratch.join("free")) > 1);
        fs::write(scratch.join("cgroup/cgroup.procs"), process::id().to_string()).unwrap();
        assert_eq!(shards_by_default(&scratch.join("limited")), 1);
        exercise(&scratch.join("throttled"), &workload::config());
    });
}
