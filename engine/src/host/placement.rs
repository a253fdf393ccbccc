//! Chooses a core for each shard, and for its SQPOLL thread.
//!
//! The engines of a process count the threads that they have pinned to each core, and a new thread
//! goes where there are fewest. Processes cannot see each other's counts, and in containers even
//! their ids are equal, so each engine breaks ties from a random starting point.

use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::topology::{Core, SYSFS_CORES};
use crate::config::Pinning;
use crate::error::{Error, Result};
use crate::link::wait::spawn;

/// How many threads are pinned to each core. There is no mutex, which `fork` could copy locked.
type PinCounts = [AtomicU32; CpuSet::MAX_CPU];

static LOADS: PinCounts = [const { AtomicU32::new(0) }; CpuSet::MAX_CPU];

/// One thread's share of a core, which is given back when this is dropped.
struct CoreClaim {
    core: usize,
    load: &'static AtomicU32,
}

impl Drop for CoreClaim {
    fn drop(&mut self) {
        self.load.fetch_sub(1, Relaxed);
    }
}

/// Where one shard runs. Its thread keeps this until it ends. The default is anywhere.
#[derive(Default)]
pub struct Placement {
    shard: Option<CoreClaim>,
    poller: Option<CoreClaim>,
}

impl Placement {
    pub fn shard_core(&self) -> Option<usize> {
        self.shard.as_ref().map(|claim| claim.core)
    }

    /// The core for its SQPOLL thread, which is never the shard's own.
    pub fn poller_core(&self) -> Option<usize> {
        self.poller.as_ref().map(|claim| claim.core)
    }
}

/// Places the shards of one engine.
pub struct Placer {
    /// The cores that the caller named, if any.
    named: Vec<usize>,
    /// The cores to choose from, in the order that breaks ties.
    candidates: Vec<Core>,
    loads: &'static PinCounts,
}

impl Placer {
    /// Fails if `pinning` names a core that the kernel would refuse.
    pub fn new(pinning: &Pinning) -> Result<Self> {
        let (named, inherited) = match pinning {
            Pinning::Off => (Vec::new(), Vec::new()),
            Pinning::Auto => (Vec::new(), inherited_cores()),
            Pinning::Cores(cores) => (check_permitted(cores)?.to_vec(), inherited_cores()),
        };
        let candidates = candidates(Path::new(SYSFS_CORES), &inherited, super::random());
        Ok(Self { named, candidates, loads: &LOADS })
    }

    /// The shards choose before any poller does, so that they get the physical cores.
    pub fn place(&self, shard_count: usize, sqpoll: bool) -> Vec<Placement> {
        let mut named = self.named.iter().cycle();
        let place_shard = |_| match named.next() {
            Some(&core) => Some(self.claim(core)),
            None => self.claim_least_loaded(None),
        };
        let shards: Vec<_> = (0..shard_count).map(place_shard).collect();
        let add_poller = |shard: Option<CoreClaim>| {
            let polled = shard.as_ref().filter(|_| sqpoll);
            let poller = polled.and_then(|shard| self.claim_least_loaded(Some(shard.core)));
            Placement { shard, poller }
        };
        shards.into_iter().map(add_poller).collect()
    }

    fn claim(&self, core: usize) -> CoreClaim {
        let load = &self.loads[core];
        load.fetch_add(1, Relaxed);
        CoreClaim { core, load }
    }

    /// Of the cores with the fewest threads, takes one whose physical core has the fewest.
    fn claim_least_loaded(&self, except: Option<usize>) -> Option<CoreClaim> {
        let load_of = |core: &usize| self.loads[*core].load(Relaxed);
        loop {
            let eligible = self.candidates.iter().filter(|core| Some(core.id) != except);
            let (core, (threads, _)) = eligible
                .map(|core| (core.id, (load_of(&core.id), core.siblings.iter().map(load_of).sum())))
                .min_by_key(|&(_, loads): &(_, (u32, u32))| loads)?;
            // This fails if another engine, which is opening or closing too, has changed the count.
            let load = &self.loads[core];
            if load.compare_exchange(threads, threads + 1, Relaxed, Relaxed).is_ok() {
                return Some(CoreClaim { core, load });
            }
        }
    }
}

/// Neighbours stay together, since they tend to share a cache and a memory node.
fn candidates(sysfs: &Path, cores: &[usize], random: u64) -> Vec<Core> {
    let mut candidates: Vec<_> = cores.iter().map(|&id| Core::describe(sysfs, id)).collect();
    candidates.rotate_left((random as usize).checked_rem(cores.len()).unwrap_or(0));
    candidates
}

/// The calling thread's affinity mask; empty if the host would not say.
fn inherited_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// A thread may leave the mask that it inherited, as it must to reach an `isolcpus` core, but not
/// its cpuset. To find that bound, a thread of our own asks for every core and sees which it gets.
fn check_permitted(cores: &[usize]) -> Result<&[usize]> {
    let probe = spawn("pinslot-cores".into(), || {
        let mut every_core = CpuSet::new();
        (0..CpuSet::MAX_CPU).for_each(|core| every_core.set(core));
        // Where this is denied, the inherited mask is the bound.
        let _ = sched_setaffinity(None, &every_core);
        sched_getaffinity(None).unwrap_or_default()
    })?;
    let mask = probe.join().unwrap_or_default();
    let permitted: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| mask.is_set(core)).collect();
    match cores.iter().find(|core| !permitted.contains(core)) {
        None => Ok(cores),
        Some(core) => Err(Error::Invalid(format!(
            "bad config: cannot pin to core {core}; this process may use only {permitted:?}"
        ))),
    }
}

/// Pins the calling thread, and says whether that worked.
pub fn pin(core: usize) -> bool {
    core_affinity::set_for_current(core_affinity::CoreId { id: core })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::fs;

    use super::*;

    const CORES: usize = 16;

    /// A made-up host of 16 cores, and one process's counts on it.
    struct Host {
        sysfs: tempfile::TempDir,
        loads: &'static PinCounts,
    }

    impl Host {
        fn new(siblings: impl Fn(usize) -> String) -> Self {
            let sysfs = tempfile::tempdir().unwrap();
            for core in 0..CORES {
                let topology = sysfs.path().join(format!("cpu{core}/topology"));
                fs::create_dir_all(&topology).unwrap();
                fs::write(topology.join("thread_siblings_list"), siblings(core) + "\n").unwrap();
            }
            Self { sysfs, loads: Box::leak(Box::new([const { AtomicU32::new(0) }; _])) }
        }

        fn without_smt() -> Self {
            Self::new(|core| core.to_string())
        }

        fn placer(&self, random: u64) -> Placer {
            let candidates = candidates(self.sysfs.path(), &Vec::from_iter(0..CORES), random);
            Placer { named: Vec::new(), candidates, loads: self.loads }
        }

        fn loads(&self) -> Vec<u32> {
            self.loads[..CORES].iter().map(|load| load.load(Relaxed)).collect()
        }
    }

    fn shard_cores(engine: &[Placement]) -> BTreeSet<usize> {
        engine.iter().map(|placement| placement.shard_core().unwrap()).collect()
    }

    #[test]
    fn engines_share_cores_evenly_and_give_them_back() {
        let host = Host::without_smt();
        let mut engines =
            Vec::from([3, 4, 4, 11].map(|random| host.placer(random).place(4, false)));
        assert_eq!(host.loads(), [1; CORES]);
        let freed = shard_cores(&engines.remove(1));
        assert_eq!(shard_cores(&host.placer(0).place(4, false)), freed);
        engines.push(host.placer(9).place(4 + 2 * CORES, false));
        assert_eq!(host.loads(), [3; CORES]);
        engines.clear();
        assert_eq!(host.loads(), [0; CORES]);
    }

    #[test]
    fn physical_cores_come_first_however_siblings_are_numbered() {
        let adjacent = Host::new(|core| format!("{}-{}", core & !1, core | 1));
        let apart = Host::new(|core| format!("{},{}", core % 8, core % 8 + 8));
        let physical: [fn(usize) -> usize; 2] = [|core| core / 2, |core| core % 8];
        for (host, physical) in [adjacent, apart].into_iter().zip(physical) {
            for random in 0..CORES as u64 {
                let engines = [random, 5].map(|random| host.placer(random).place(4, false));
                let cores = engines.iter().flat_map(|engine| shard_cores(engine));
                assert_eq!(cores.map(physical).collect::<BTreeSet<_>>().len(), 8);
            }
        }
    }

    #[test]
    fn named_cores_are_taken_in_turn_and_other_engines_avoid_them() {
        let host = Host::without_smt();
        let named = Placer { named: vec![1, 0], ..host.placer(0) }.place(3, false);
        assert_eq!(Vec::from_iter(named.iter().flat_map(Placement::shard_core)), [1, 0, 1]);
        assert_eq!(shard_cores(&host.placer(0).place(2, false)), [2, 3].into());
    }

    #[test]
    fn a_poller_gets_a_free_core_and_never_its_shards() {
        let host = Host::without_smt();
        let roomy = host.placer(7).place(CORES / 2, true);
        assert_eq!(host.loads(), [1; CORES]);
        drop(roomy);
        for placement in host.placer(7).place(CORES + 3, true) {
            assert_ne!(placement.poller_core().unwrap(), placement.shard_core().unwrap());
        }
    }
}
