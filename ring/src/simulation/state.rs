//! Everything a simulated disk knows: its directory, its files, its power and its faults.
//!
//! All chance comes from the one generator and all maps are ordered, so a seed replays exactly.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use fastrand::Rng;

use super::image::{Change, SECTOR_BYTES, blocks_of};
use super::inode::{Coverage, Inode, OperationId};
use super::{Faults, Overwrites};
use crate::BLOCK_BYTES;

/// Beyond this a file fails with `EFBIG`, which bounds the memory that one call can ask for.
const FILE_BYTES_MAX: u64 = 4 << 30;
/// Below one, so that every transfer ends.
const SHORT_IO_CHANCE_MAX: f64 = 0.9;
/// The chance that something unsynced survives a crash. Each crash draws one.
const SURVIVAL_CHANCES: [f64; 5] = [0.0, 0.03, 0.5, 0.97, 1.0];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct InodeId(u64);

/// Counts restarts. A handle works only in the life that made it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Life(u64);

#[derive(Clone)]
pub(super) struct State {
    pub(super) random: Rng,
    pub(super) life: Life,
    pub(super) operations: u64,
    /// The count of operations at which the power goes.
    pub(super) power_ends_at: Option<u64>,
    pub(super) faults: Faults,
    pub(super) faults_injected: u64,
    pub(super) full: bool,
    pub(super) overwrites: Overwrites,
    pub(super) reads_held: bool,
    pub(super) in_flight: BTreeSet<OperationId>,
    pub(super) names: BTreeMap<String, InodeId>,
    durable_names: BTreeMap<String, InodeId>,
    /// Creations and removals since the directory was last synced.
    name_log: Vec<(String, Option<InodeId>)>,
    inodes: BTreeMap<InodeId, Inode>,
    last_id: u64,
}

pub(super) fn failure<T>(code: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(code))
}

pub(super) fn check_size(bytes: u64) -> io::Result<()> {
    if bytes > FILE_BYTES_MAX { failure(libc::EFBIG) } else { Ok(()) }
}

fn bind(names: &mut BTreeMap<String, InodeId>, name: &str, inode: Option<InodeId>) {
    match inode {
        Some(inode) => names.insert(name.to_owned(), inode),
        None => names.remove(name),
    };
}

impl State {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            random: Rng::with_seed(seed),
            life: Life::default(),
            operations: 0,
            power_ends_at: None,
            faults: Faults::default(),
            faults_injected: 0,
            full: false,
            overwrites: Overwrites::default(),
            reads_held: false,
            in_flight: BTreeSet::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            name_log: Vec::new(),
            inodes: BTreeMap::new(),
            last_id: 0,
        }
    }

    pub(super) fn is_dead(&self) -> bool {
        self.power_ends_at.is_some_and(|end| self.operations >= end)
    }

    /// Counts an operation by a handle from `life`, or refuses it.
    pub(super) fn admit(&mut self, life: Life) -> io::Result<()> {
        if self.is_dead() || life != self.life {
            return failure(libc::EIO);
        }
        self.operations += 1;
        Ok(())
    }

    pub(super) fn next_operation(&mut self) -> OperationId {
        self.last_id += 1;
        OperationId(self.last_id)
    }

    /// What a sync submitted now answers for.
    pub(super) fn completed_so_far(&mut self) -> Coverage {
        let in_flight = self.in_flight.iter().copied().collect();
        Coverage::Completed { sync: self.next_operation(), in_flight }
    }

    pub(super) fn inode(&mut self, id: InodeId) -> &mut Inode {
        self.inodes.get_mut(&id).expect("an inode lasts as long as its handles work")
    }

    pub(super) fn add_inode(&mut self, inode: Inode) -> InodeId {
        self.last_id += 1;
        self.inodes.insert(InodeId(self.last_id), inode);
        InodeId(self.last_id)
    }

    pub(super) fn set_name(&mut self, name: &str, inode: Option<InodeId>) {
        bind(&mut self.names, name, inode);
        self.name_log.push((name.to_owned(), inode));
    }

    pub(super) fn set_name_durably(&mut self, name: &str, inode: Option<InodeId>) {
        bind(&mut self.names, name, inode);
        bind(&mut self.durable_names, name, inode);
        self.name_log.retain(|(logged, _)| logged != name);
    }

    pub(super) fn sync_names(&mut self) -> io::Result<()> {
        if self.injects(self.faults.sync_error) {
            return failure(libc::EIO);
        }
        for (name, inode) in self.name_log.drain(..) {
            bind(&mut self.durable_names, &name, inode);
        }
        Ok(())
    }

    fn injects(&mut self, chance: f64) -> bool {
        let injected = chance > 0.0 && self.random.f64() < chance;
        self.faults_injected += u64::from(injected);
        injected
    }

    /// Some whole sectors, fewer than `bytes`.
    fn part_of(&mut self, bytes: usize) -> usize {
        self.random.usize(..bytes.div_ceil(SECTOR_BYTES).max(1)) * SECTOR_BYTES
    }

    /// How much of a transfer goes through this time.
    fn shorten(&mut self, bytes: usize) -> io::Result<usize> {
        if !self.injects(self.faults.short_io.min(SHORT_IO_CHANCE_MAX)) {
            return Ok(bytes);
        }
        match self.part_of(bytes) {
            0 => failure(if self.random.bool() { libc::EINTR } else { libc::EAGAIN }),
            part => Ok(part),
        }
    }

    /// Refuses a change that is too large, or that needs space on a full disk.
    fn check_space(&mut self, id: InodeId, offset: u64, bytes: u64) -> io::Result<()> {
        check_size(offset + bytes)?;
        if self.full && !self.inode(id).visible.has_space_for(offset, bytes) {
            return self.no_space();
        }
        Ok(())
    }

    pub(super) fn no_space<T>(&mut self) -> io::Result<T> {
        self.faults_injected += 1;
        failure(libc::ENOSPC)
    }

    pub(super) fn read(&mut self, id: InodeId, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        if self.injects(self.faults.read_error) {
            return failure(libc::EIO);
        }
        let bytes = self.shorten(into.len())?;
        Ok(self.inode(id).visible.read(offset, &mut into[..bytes]))
    }

    pub(super) fn write(
        &mut self,
        id: InodeId,
        author: OperationId,
        offset: u64,
        from: &[u8],
    ) -> io::Result<usize> {
        self.check_space(id, offset, from.len() as u64)?;
        if self.refuses_overwrite() {
            let blocks = self.random.usize(..from.len().div_ceil(BLOCK_BYTES).max(1));
            self.apply_write(id, author, offset, &from[..blocks * BLOCK_BYTES]);
            return self.no_space();
        }
        let fails = self.injects(self.faults.write_error);
        // A write that reports failure may have landed in any part, even whole.
        let bytes = if fails { self.part_of(from.len() + 1) } else { self.shorten(from.len())? };
        self.apply_write(id, author, offset, &from[..bytes]);
        if fails { failure(libc::EIO) } else { Ok(bytes) }
    }

    fn refuses_overwrite(&mut self) -> bool {
        match self.overwrites {
            Overwrites::InPlace => false,
            Overwrites::Copied => self.full,
            Overwrites::CopiedLate => self.full && self.random.bool(),
        }
    }

    fn apply_write(&mut self, id: InodeId, author: OperationId, offset: u64, from: &[u8]) {
        if !from.is_empty() {
            let inode = self.inode(id);
            inode.grow_to(author, offset + from.len() as u64);
            Change::writes(offset, from).for_each(|change| inode.change(author, change));
        }
    }

    pub(super) fn allocate(
        &mut self,
        id: InodeId,
        author: OperationId,
        offset: u64,
        bytes: u64,
    ) -> io::Result<()> {
        self.check_space(id, offset, bytes)?;
        if bytes > 0 {
            let inode = self.inode(id);
            inode.grow_to(author, offset + bytes);
            inode.change(author, Change::Reserve(blocks_of(offset, bytes)));
        }
        Ok(())
    }

    pub(super) fn sync(&mut self, id: InodeId, coverage: &Coverage) -> io::Result<()> {
        if self.injects(self.faults.sync_error) {
            self.inode(id).fail_sync(coverage);
            return failure(libc::EIO);
        }
        let lacks_blocks = self.full && self.overwrites == Overwrites::CopiedLate;
        if lacks_blocks && self.inode(id).fail_sync(coverage) {
            return self.no_space();
        }
        self.inode(id).sync(coverage);
        Ok(())
    }

    /// Keeps a random part of all that is not durable, and makes that durable.
    pub(super) fn lose_volatile_state(&mut self) {
        let draw = |random: &mut Rng| SURVIVAL_CHANCES[random.usize(..SURVIVAL_CHANCES.len())];
        let survival = draw(&mut self.random);
        // Half the crashes draw anew for each file: one may keep everything and the next nothing.
        let uneven = self.random.bool();
        for (name, inode) in self.name_log.drain(..) {
            if self.random.f64() < survival {
                bind(&mut self.durable_names, &name, inode);
            }
        }
        self.names.clone_from(&self.durable_names);
        for inode in self.inodes.values_mut() {
            let survival = if uneven { draw(&mut self.random) } else { survival };
            inode.crash(&mut self.random, survival);
        }
    }

    /// Turns the power on, kills every handle and frees the files that only handles could reach.
    pub(super) fn begin_life(&mut self) {
        self.life.0 += 1;
        self.power_ends_at = None;
        self.in_flight.clear();
        let logged = self.name_log.iter().filter_map(|(_, inode)| inode.as_ref());
        let named: BTreeSet<_> = self.durable_names.values().chain(logged).collect();
        self.inodes.retain(|id, _| named.contains(id));
    }
}
