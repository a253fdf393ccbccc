//! From a path to running shards.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use pinslot_ring::{Access, Directory, MemoryDirectory};

use super::Core;
use super::catalog::Catalog;
use super::running::Running;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::format::header::Format;
use crate::format::history::OpeningId;
use crate::format::journal::Salt;
use crate::format::name::{CREATING_MARKER, INCOMPLETE_MARKER};
use crate::host::{self, AllowedMemory, Placement, Placer};
use crate::ids::{HashSeed, ShardId, StoreId};
use crate::link::clock::Clock;
use crate::link::dispatcher::Dispatcher;
use crate::link::memory_pool::MemoryPool;
use crate::link::port::Port;
use crate::link::write_buffer::WriteBuffer;
use crate::memory::arena::Arena;
use crate::shard::Limits;
use crate::shard::recovery::{DamageReport, Evidence, Setup, Verdict};
use crate::shard::thread::{self, Handshake};
use crate::store::{self, Contents, Store};
use crate::sync::lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    Use,
    /// A new store, which does not open again until it is unmarked.
    Fill,
    /// Read what can be read of a damaged store.
    Salvage,
}

/// What opening takes from its surroundings. The simulation supplies its own.
pub struct Surroundings<'a> {
    pub directory: Arc<dyn Directory>,
    pub memory: AllowedMemory,
    pub pool: Arc<MemoryPool>,
    pub random: &'a mut dyn FnMut() -> u64,
}

/// Creates the store if need be, and lays out an engine whose shards have yet to recover.
pub fn prepare(
    around: Surroundings<'_>,
    config: Config,
    mode: OpenMode,
) -> Result<(Arc<Core>, Vec<Setup>)> {
    let Surroundings { directory, memory, pool, random } = around;
    let refuse =
        |reason: &str| Error::NotAStore { path: directory.path().into(), reason: reason.into() };
    match (store::survey(&*directory)?, mode) {
        (Contents::Store, OpenMode::Fill) => {
            let path = directory.path().display();
            return Err(Error::Invalid(format!(
                "{path} already holds a store; use an empty directory"
            )));
        }
        (Contents::Store, _) => {}
        (Contents::Vacant, _) if !config.create || config.read_only => {
            return Err(refuse("it is empty"));
        }
        (Contents::Vacant, _) => {
            let shard_count =
                config.shards.map_or_else(host::default_shard_count, |count| count as u8);
            let id = StoreId(u128::from(random()) << 64 | u128::from(random()));
            let marker = if mode == OpenMode::Fill { INCOMPLETE_MARKER } else { CREATING_MARKER };
            let store = Store::create(Arc::clone(&directory), id, shard_count, marker)?;
            if mode != OpenMode::Fill {
                store.unmark()?;
            }
        }
    }
    let access = if config.read_only { Access::Read } else { Access::Write };
    let (store, mut manifest) = Store::open(directory, access)?;
    // The manifest need not be saved for this: it is, with the first change to it.
    let (opening, history) = (OpeningId(random()), &mut manifest.document.history);
    history.openings.begin(opening, history.changes);
    let shard_count = manifest.document.shard_count;
    if let Some(asked) = config.shards.filter(|&asked| asked != usize::from(shard_count)) {
        tracing::warn!(
            asked,
            stored = shard_count,
            "the store keeps the shard count it was created with"
        );
    }

    let (limits, batched) =
        (Limits::new(&config, shard_count, memory, pool), config.durability.is_batched());
    let seed = HashSeed(random());
    let write_buffer = || batched.then(|| WriteBuffer::new(limits.write_buffer_cells(), seed));
    let clock = Arc::new(Clock::new(config.clock.clone()));
    let new_port = |id| Port::new(id, limits.allowance_bytes, write_buffer(), Arc::clone(&clock));
    let (ports, inboxes): (Vec<_>, Vec<_>) = ShardId::all(shard_count).map(new_port).unzip();
    let arenas = (0..shard_count).map(|_| Arena::reserve(limits.arena_frames()).map(Arc::new));
    let arenas = arenas.collect::<std::io::Result<Vec<_>>>().map_err(|cause| {
        Error::OutOfMemory(format!(
            "cannot reserve address space ({cause}); \
             lower Config::memory_budget and index_bytes_max"
        ))
    })?;
    let dispatcher = Dispatcher::new(ports, batched);
    config.clock.iter().for_each(|clock| clock.attach(&dispatcher.coordinator));
    let path = store.directory.path().to_owned();
    let role = manifest.document.lineage.role;
    let core = Core::new(path, config, dispatcher, seed, limits.cache_pages(), arenas, role);
    let entries = manifest
        .document
        .collections
        .iter()
        .map(|(id, schema)| core.new_entry(*id, schema.clone()));
    let entries: Vec<_> = entries.collect();

    let setups = inboxes.into_iter().enumerate().map(|(at, inbox)| Setup {
        store: store.clone(),
        limits: limits.clone(),
        port: Arc::clone(&core.ports()[at]),
        coordinator: Arc::clone(&core.dispatcher.coordinator),
        inbox,
        arena: Arc::clone(&core.arenas[at]),
        collections: entries
            .iter()
            .map(|e| (e.id, e.schema(), e.partitions[at].shared.clone()))
            .collect(),
        seed: core.seed,
        salt: Salt(random()),
        opening,
        salvage: mode == OpenMode::Salvage,
    });
    let setups = setups.collect();
    let entries = entries.into_iter().map(|entry| (entry.name(), entry)).collect();
    core.is_upgraded.store(manifest.document.format == Format::Second, Ordering::Release);
    let next_unspent = manifest.document.next_collection;
    *lock(&core.catalog) =
        Some(Catalog { store, manifest, entries, next_unspent, has_unsaved_names: false });
    Ok((Arc::new(core), setups))
}

impl Core {
    /// Between the two halves of recovery.
    pub fn judge(
        &self,
        evidence: &[Evidence],
        mode: OpenMode,
        losses: &mut Vec<DamageReport>,
    ) -> Result<Verdict> {
        let (verdict, damage) = Verdict::reach(evidence);
        match damage {
            Some(damage) if mode != OpenMode::Salvage => return Err(damage.into()),
            _ => losses.extend(damage.map(|damage| DamageReport {
                damage,
                collection: None,
                doubtful: Vec::new(),
            })),
        }
        self.dispatcher.coordinator.resume_after(verdict.last);
        if !self.config.read_only {
            // Before any checkpoint leaves out a collection that only one copy has dropped.
            self.with_catalog(|catalog| catalog.store.tidy(&mut catalog.manifest))?;
        }
        Ok(verdict)
    }

    /// Says once what any shard was refused. A limit may let the first few through and no more.
    fn warn_of_shortfalls(&self) {
        let mut shards_by_shortfall = BTreeMap::<String, usize>::new();
        for port in self.ports() {
            for shortfall in &lock(&port.counters.io).shortfalls {
                *shards_by_shortfall.entry(shortfall.clone()).or_default() += 1;
            }
        }
        for (shortfall, shards) in shards_by_shortfall {
            tracing::warn!("on {shards} of {} shards, {shortfall}", self.ports().len());
        }
    }
}

impl Running {
    pub fn start(path: &Path, config: Config, mode: OpenMode) -> Result<(Self, Vec<DamageReport>)> {
        config.validate()?;
        let placer = Placer::new(&config.pinning)?;
        store::with_directory(path, &config.clone(), |it| Self::start_in(it, config, &placer, mode))
    }

    /// A new store that is only in memory.
    pub fn start_temporary(config: Config) -> Result<Self> {
        config.validate()?;
        let placer = Placer::new(&config.pinning)?;
        let directory = MemoryDirectory::new()
            .map_err(|cause| Error::io("create", "a temporary store".as_ref(), cause))?;
        Ok(Self::start_in(Arc::new(directory), config, &placer, OpenMode::Use)?.0)
    }

    fn start_in(
        directory: Arc<dyn Directory>,
        config: Config,
        placer: &Placer,
        mode: OpenMode,
    ) -> Result<(Self, Vec<DamageReport>)> {
        let (memory, pool) = (AllowedMemory::of_process(), MemoryPool::of_process());
        let random = &mut host::random;
        let (core, setups) =
            prepare(Surroundings { directory, memory, pool, random }, config, mode)?;
        let placements = placer.place(setups.len(), core.config.sqpoll);
        let running = Self::new(core);
        match running.recover(setups, placements, mode) {
            Ok(losses) => Ok((running, losses)),
            Err(error) => match (error, running.close()) {
                // A shard that gave up knows why.
                (Error::Closed, Err(cause)) => Err(cause),
                (error, _) => Err(error),
            },
        }
    }

    /// Starts a thread for each shard, and waits until all have recovered.
    pub fn recover(
        &self,
        setups: Vec<Setup>,
        placements: Vec<Placement>,
        mode: OpenMode,
    ) -> Result<Vec<DamageReport>> {
        let (mut exchanges, mut placements) = (Vec::new(), placements.into_iter());
        for (setup, at) in setups.into_iter().zip(0usize..) {
            let (evidence, evidence_in) = crossbeam_channel::bounded(1);
            let (verdict_out, verdict) = crossbeam_channel::bounded(1);
            let (ready, ready_in) = crossbeam_channel::bounded(1);
            let placement = placements.next().unwrap_or_default();
            let run = move || thread::run(setup, placement, Handshake { evidence, verdict, ready });
            self.spawn_shard(at, run)?;
            exchanges.push((evidence_in, verdict_out, ready_in));
        }
        let evidence =
            exchanges.iter().map(|(evidence, ..)| evidence.recv().map_err(|_| Error::Closed));
        let mut losses = Vec::new();
        let verdict = self.core.judge(&evidence.collect::<Result<Vec<_>>>()?, mode, &mut losses)?;
        for (_, verdict_out, _) in &exchanges {
            verdict_out.send(verdict).map_err(|_| Error::Closed)?;
        }
        for (.., ready) in &exchanges {
            losses.extend(ready.recv().map_err(|_| Error::Closed)?);
        }
        self.core.warn_of_shortfalls();
        Ok(losses)
    }
}
