//! An in-memory disk that promises what `fdatasync` promises and no more.
//!
//! - Its rings finish operations in random order. [`Ring::wait`] never sleeps: it runs until an
//!   operation completes, or returns at once if none can.
//! - A sync covers the writes that completed before it was submitted. A write with `sync` set
//!   makes its own range and the file's length durable. Neither covers the file's name.
//! - A power cut keeps or drops each unsynced sector of 512 bytes, change of length, punched hole
//!   and directory entry on its own.
//!
//! Used from one thread, everything follows from the seed. A file holds at most 4 GiB.
//!
//! ```
//! use pinslot_ring::simulation::SimDisk;
//! use pinslot_ring::{Access, Buffer, Directory};
//!
//! let disk = SimDisk::new(1);
//! let file = disk.open("data", Access::Create)?;
//! disk.sync()?;
//! file.write_at(&Buffer::padded(b"kept"), 0)?;
//! file.sync()?;
//! disk.cut_power();
//! disk.restore_power();
//! assert!(disk.contents("data").starts_with(b"kept"));
//! # Ok::<(), std::io::Error>(())
//! ```

mod file;
mod image;
mod inode;
mod ring;
mod state;

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use self::file::SimFile;
use self::inode::Inode;
use self::ring::SimRing;
use self::state::{State, failure};
use crate::{Access, Directory, File, Ring, RingOptions, lock};

/// The chance, from 0 to 1, that an operation meets each fault.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    /// A transfer is cut short or interrupted, and resumed. Chances above 0.9 count as 0.9.
    pub short_io: f64,
    /// A read fails with `EIO`.
    pub read_error: f64,
    /// A write fails with `EIO`, perhaps after part or all of it was applied.
    pub write_error: f64,
    /// A sync fails with `EIO`. The writes it covered stay readable, but no later sync makes them
    /// durable unless they are written again.
    pub sync_error: f64,
}

/// Where the disk puts an overwrite, which decides what becomes of one while it is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Overwrites {
    /// In the old blocks, so it succeeds.
    #[default]
    InPlace,
    /// In new blocks, so it fails with `ENOSPC`, perhaps after its first blocks were applied.
    Copied,
    /// In new blocks, which the disk may not look for until the sync. Either the write fails as
    /// under `Copied`, or its sync fails with `ENOSPC` and the effect of [`Faults::sync_error`].
    CopiedLate,
}

/// A simulated disk with one directory. Clones are the same disk.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

impl SimDisk {
    /// An empty disk, without faults.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State::new(seed))))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    fn admit(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        let life = state.life;
        state.admit(life)?;
        Ok(state)
    }

    /// The I/O and directory calls that have reached the disk. Each attempt of a resumed transfer
    /// counts, and so does the sync behind a write, so that a cut can fall between the two.
    pub fn operations(&self) -> u64 {
        self.state().operations
    }

    /// Lets `operations` more through. After them all fail with `EIO` and change nothing.
    pub fn cut_power_after(&self, operations: u64) {
        let mut state = self.state();
        if !state.is_dead() {
            state.power_ends_at = Some(state.operations.saturating_add(operations));
        }
    }

    /// Cuts the power now. An operation that has had its effect may still report success.
    pub fn cut_power(&self) {
        self.cut_power_after(0);
    }

    /// Whether the power is off.
    pub fn is_dead(&self) -> bool {
        self.state().is_dead()
    }

    /// Comes back from a power cut, with a random part of what was unsynced. Earlier files and
    /// rings stay dead. Faults, fullness and held reads stay as they were set.
    pub fn restore_power(&self) {
        let mut state = self.state();
        state.lose_volatile_state();
        state.begin_life();
    }

    /// Comes back as from `kill -9`: what was unsynced is all there, and still unsynced. Earlier
    /// files and rings stay dead.
    pub fn restart(&self) {
        self.state().begin_life();
    }

    /// Sets the faults to inject from now on.
    pub fn set_faults(&self, faults: Faults) {
        self.state().faults = faults;
    }

    /// While full, whatever needs a new file or a new block fails with `ENOSPC`.
    pub fn set_full(&self, full: bool) {
        self.state().full = full;
    }

    /// Sets where overwrites go from now on.
    pub fn set_overwrites(&self, overwrites: Overwrites) {
        self.state().overwrites = overwrites;
    }

    /// How many short transfers, `EIO` faults and `ENOSPC` refusals there have been.
    pub fn faults_injected(&self) -> u64 {
        self.state().faults_injected
    }

    /// The operations in flight on all live rings.
    pub fn pending(&self) -> usize {
        self.state().in_flight.len()
    }

    /// While held, reads on rings do not complete, unless by failing when the power goes.
    pub fn hold_reads(&self, held: bool) {
        self.state().reads_held = held;
    }

    /// An independent copy, unsynced state included. Each fork has different luck.
    pub fn fork(&self) -> Self {
        let mut state = self.state();
        let mut copy = state.clone();
        copy.random = state.random.fork();
        copy.in_flight.clear();
        Self(Arc::new(Mutex::new(copy)))
    }

    /// What a reader would see in a file, or nothing if it is missing. This is not an operation.
    pub fn contents(&self, name: &str) -> Vec<u8> {
        let mut state = self.state();
        let Some(&id) = state.names.get(name) else { return Vec::new() };
        let image = &state.inode(id).visible;
        let mut contents = vec![0; image.bytes as usize];
        image.read(0, &mut contents);
        contents
    }

    /// Durably replaces, creates or removes a file. Open handles see the new contents.
    pub fn set_contents(&self, name: &str, contents: Option<Vec<u8>>) {
        let mut state = self.state();
        let id = contents.map(|contents| {
            let existing = state.names.get(name).copied();
            let id = existing.unwrap_or_else(|| state.add_inode(Inode::default()));
            *state.inode(id) = Inode::holding(&contents);
            id
        });
        state.set_name_durably(name, id);
    }

    /// The space that the directory's files take, holes excluded.
    pub fn allocated_bytes(&self) -> u64 {
        let mut state = self.state();
        let ids: Vec<_> = state.names.values().copied().collect();
        ids.into_iter().map(|id| state.inode(id).visible.allocated_bytes()).sum()
    }
}

impl Directory for SimDisk {
    fn path(&self) -> &Path {
        Path::new("simulated-disk")
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.admit()?.names.keys().cloned().collect())
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let mut state = self.admit()?;
        let inode = match state.names.get(name) {
            Some(&inode) => inode,
            None if access != Access::Create => return failure(libc::ENOENT),
            None if state.full => return state.no_space(),
            None => {
                let inode = state.add_inode(Inode::default());
                state.set_name(name, Some(inode));
                inode
            }
        };
        let writable = access != Access::Read;
        Ok(Arc::new(SimFile { disk: self.clone(), life: state.life, inode, writable }))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.admit()?;
        if !state.names.contains_key(name) {
            return failure(libc::ENOENT);
        }
        state.set_name(name, None);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.admit()?.sync_names()
    }

    fn ring(&self, _: &RingOptions) -> io::Result<Box<dyn Ring>> {
        let mut state = self.state();
        Ok(Box::new(SimRing::new(self.clone(), state.life, state.random.fork())))
    }
}
