//! The default limits, in a real cgroup of 128 MiB.

use std::hint::black_box;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, process, thread};

use pinslot::{Engine, Error, ShardStats};

use crate::support::bounds::{bytes, check, eventually, mebibytes};
use crate::support::child::in_children_with;
use crate::support::entries::Kind;
use crate::support::measure::{Growth, resident_bytes_max, total};
use crate::support::{MIB, default_limits, roomy};

const LIMIT_BYTES: u64 = 128 * MIB;
const ENGINES_BYTES_MAX: u64 = LIMIT_BYTES / 4 * 3;
/// These fill a cache with few keys.
const LONG_VALUES: Kind = Kind::bytes_map(8, 4000);
/// These fill the indexes with few keys.
const LONG_KEYS: Kind = Kind::bytes_tree(256, 8);

/// A memory cgroup below this process's own.
struct Container(PathBuf);

impl Container {
    /// Leaves a link to it in `scratch`.
    fn new(scratch: &Path) -> Result<Self, String> {
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let own = |controller: &str, limit_file: &'static str| {
            membership.lines().find_map(|line| {
                let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
                let parent = Path::new("/sys/fs/cgroup").join(controller).join(group);
                controllers.split(',').any(|it| it == controller).then_some((parent, limit_file))
            })
        };
        let (parent, limit_file) = own("memory", "memory.limit_in_bytes")
            .or_else(|| own("", "memory.max"))
            .ok_or("needs cgroups")?;
        let group = parent.join(format!("pinslot-test{}", scratch.file_name().unwrap().display()));
        fs::create_dir(&group)
            .map_err(|error| format!("needs to make a cgroup in {parent:?}: {error}"))?;
        let container = Self(group);
        fs::write(container.0.join(limit_file), LIMIT_BYTES.to_string())
            .map_err(|error| format!("needs to set {limit_file} of a cgroup: {error}"))?;
        symlink(&container.0, scratch.join("cgroup")).unwrap();
        Ok(container)
    }

    fn enter(scratch: &Path) {
        fs::write(scratch.join("cgroup/cgroup.procs"), process::id().to_string()).unwrap();
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        // The kernel may take a moment to notice that the last thread has gone.
        for _ in 0..1000 {
            if fs::remove_dir(&self.0).is_ok() {
                return;
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
}

#[test]
fn engines_share_the_defaults_and_leave_room_for_the_application() {
    in_children_with(&[1, 3], Container::new, |&engine_count, scratch| {
        Container::enter(scratch);
        let process = Growth::of_resident_set();
        let _application = black_box(vec![1_u8; 16 * MIB as usize]);
        let resident = Growth::of_resident_set();
        // The kernel would kill the process a moment later, and leave no figure.
        let assert_has_room = || {
            let bytes = process.bytes();
            assert!(bytes < LIMIT_BYTES - 4 * MIB, "the container is full: {}", mebibytes(bytes));
        };

        // Each opens when those before it have already taken all the cache that they may.
        let engines = Vec::from_iter((0..engine_count).map(|at| {
            let engine = Engine::open(scratch.join(format!("{at}")), default_limits()).unwrap();
            let values = LONG_VALUES.open(&engine, "values");
            for start in (0..20_000).step_by(100) {
                values.put(start..start + 100);
                assert_has_room();
            }
            engine
        }));
        let mut filling = Vec::from_iter(engines.iter().map(|it| LONG_KEYS.open(it, "keys")));
        let mut next = 0;
        while !filling.is_empty() {
            filling.retain(|keys| match keys.put_sized(next..next + 500, LONG_KEYS.value_bytes) {
                Err(Error::OutOfMemory(_)) => false,
                outcome => outcome.map(|()| true).unwrap(),
            });
            next += 500;
            assert_has_room();
        }

        let sum =
            |counter: fn(&ShardStats) -> u64| engines.iter().map(|it| total(it, counter)).sum();
        eventually("with caches and indexes full", || {
            [
                // The lower bounds are there because leaving everything unused is no answer.
                bytes("indexes", sum(|it| it.index_bytes), LIMIT_BYTES / 8..=ENGINES_BYTES_MAX),
                bytes("all memory", sum(ShardStats::memory_bytes), 48 * MIB..=ENGINES_BYTES_MAX),
                bytes("resident", resident.bytes(), 0..=resident_bytes_max(ENGINES_BYTES_MAX)),
            ]
        });
        for engine in &engines {
            let value = LONG_VALUES.open(engine, "values").collection.get(&LONG_VALUES.key(7));
            assert!(value.unwrap().as_deref() == Some(&LONG_VALUES.value(7)));
        }
    });
}

#[test]
fn a_store_that_filled_the_defaults_of_an_earlier_release_opens() {
    /// Release 0.1.1 gave indexes half of the container, which took a few more keys than this.
    const KEYS: u64 = 160_000;
    let prepare = |scratch: &Path| {
        let container = Container::new(scratch)?;
        let engine = Engine::open(scratch.join("store"), roomy()).unwrap();
        LONG_KEYS.open(&engine, "keys").put(0..KEYS);
        engine.close().unwrap();
        Ok(container)
    };
    in_children_with(&[LONG_KEYS], prepare, |kind, scratch| {
        Container::enter(scratch);
        let resident = Growth::of_resident_set();
        let engine = Engine::open(scratch.join("store"), default_limits()).unwrap();
        let index_bytes = total(&engine, |it| it.index_bytes);
        println!("{KEYS} keys take {}", mebibytes(index_bytes));
        kind.open(&engine, "keys").assert_holds(0..KEYS);
        let allowed = 0..=resident_bytes_max(ENGINES_BYTES_MAX);
        check("read through", [bytes("resident", resident.bytes(), allowed)]);
    });
}
