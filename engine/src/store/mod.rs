//! The store as a directory: creating it, recognising it, and adding and removing its files.
//!
//! Everything here blocks, and none of it is on the path of a read or a write.

mod claim;
mod file;
mod missing;
mod survey;
mod two_copies;

use std::io::ErrorKind;
use std::sync::Arc;

use pinslot_ring::{Access, Buffer, Directory};

pub use self::claim::with_directory;
pub use self::file::StoreFile;
pub use self::survey::{Contents, survey};
pub use self::two_copies::{Loaded, TwoCopies};
use crate::error::{Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::checkpoint::Checkpoint;
use crate::format::header::{Format, Header};
use crate::format::journal::FILE_BYTES_MIN;
use crate::format::manifest::Manifest;
use crate::format::name::{CREATING_MARKER, FileName, INCOMPLETE_MARKER};
use crate::format::slot::Shape;
use crate::ids::{CollectionId, ShardId, Side, StoreId};

const MARKERS: [&str; 2] = [INCOMPLETE_MARKER, CREATING_MARKER];

/// A locked directory that holds a store.
#[derive(Clone)]
pub struct Store {
    pub directory: Arc<dyn Directory>,
    pub id: StoreId,
    /// `Read` or `Write`.
    pub access: Access,
}

/// The files of one collection on one shard.
pub struct TableFiles {
    pub slots: StoreFile,
    pub blobs: Option<StoreFile>,
}

impl Store {
    /// Creates a store in a vacant directory, which does not open until [`Store::unmark`] removes
    /// `marker`. That one step is what makes creation atomic.
    pub fn create(
        directory: Arc<dyn Directory>,
        id: StoreId,
        shard_count: u8,
        marker: &str,
    ) -> Result<Self> {
        let store = Self { directory, id, access: Access::Write };
        let directory = &*store.directory;
        mark(directory, marker)?;
        if marker != CREATING_MARKER {
            store.remove_creating_marker()?;
        }
        // The manifest carries the lock, so it is overwritten and not replaced.
        store.remove_files(|name| !matches!(name, FileName::Manifest(_)))?;
        for shard in ShardId::all(shard_count) {
            for side in Side::BOTH {
                store.create_file(FileName::Journal(shard, side), FILE_BYTES_MIN as usize)?;
            }
            TwoCopies::new(id, |side| FileName::Checkpoint(shard, side)).save(
                directory,
                Format::First,
                &Checkpoint::initial().encode(),
            )?;
        }
        TwoCopies::new(id, FileName::Manifest).save(
            directory,
            Format::First,
            &Manifest::new(shard_count).encode(),
        )?;
        store.sync()?;
        Ok(store)
    }

    /// Declares the store whole.
    pub fn unmark(&self) -> Result<()> {
        MARKERS.iter().try_for_each(|marker| self.remove(marker))?;
        self.sync()
    }

    /// Removes a marker that is left from claiming the directory.
    fn remove_creating_marker(&self) -> Result<()> {
        if names(&*self.directory)?.iter().any(|name| name == CREATING_MARKER) {
            self.remove(CREATING_MARKER)?;
            self.sync()?;
        }
        Ok(())
    }

    /// Reads the manifest of an existing store.
    pub fn open(directory: Arc<dyn Directory>, access: Access) -> Result<(Self, Loaded<Manifest>)> {
        let loaded =
            TwoCopies::load(&*directory, access, None, FileName::Manifest, Manifest::decode)?;
        let store = Self { directory, id: loaded.copies.store, access };
        if access != Access::Read {
            // A process that was killed may have left entries that are visible but not durable.
            store.sync()?;
        }
        Ok((store, loaded))
    }

    /// Finishes what an interrupted change of the manifest began. Call it once recovery has
    /// accepted the store, so that an open that is refused changes nothing.
    pub fn tidy(&self, manifest: &mut Loaded<Manifest>) -> Result<()> {
        if let Some(flaw) = manifest.flaw.take() {
            tracing::warn!(%flaw, "rewriting a copy of the manifest");
            self.save_manifest(manifest)?;
            self.sync()?;
        }
        self.remove_creating_marker()?;
        let listed = |id| manifest.document.collections.iter().any(|(other, _)| *other == id);
        self.remove_files(|name| name.collection().is_some_and(|id| !listed(id)))
    }

    /// After an error the files hold either version.
    pub fn save_manifest(
        &self,
        Loaded { copies, document, .. }: &mut Loaded<Manifest>,
    ) -> Result<()> {
        copies.save(&*self.directory, document.format, &document.encode())
    }

    /// Opens a file and checks that it is the one that belongs under this name.
    pub fn open_file(&self, name: FileName) -> Result<StoreFile> {
        let file = StoreFile::open(&*self.directory, name, self.access)?;
        file.header(Some(self.id))?;
        Ok(file)
    }

    /// Creates a table's files, durably but for the directory's own sync.
    pub fn create_table(
        &self,
        shard: ShardId,
        id: CollectionId,
        shape: Shape,
    ) -> Result<TableFiles> {
        TableFiles::gather(shard, id, shape, |name| self.create_file(name, PAGE_BYTES))
    }

    /// Removes those of the store's own files that `doomed` picks.
    pub fn remove_files(&self, doomed: impl Fn(FileName) -> bool) -> Result<()> {
        let names = names(&*self.directory)?;
        let mut chosen = names.iter().filter(|name| FileName::parse(name).is_some_and(&doomed));
        chosen.try_for_each(|name| self.remove(name))
    }

    pub fn sync(&self) -> Result<()> {
        sync(&*self.directory)
    }

    fn create_file(&self, name: FileName, bytes: usize) -> Result<StoreFile> {
        let file = StoreFile::open(&*self.directory, name, Access::Create)?;
        let mut contents = Buffer::zeroed(bytes);
        contents[..PAGE_BYTES].copy_from_slice(&Header::encode(self.id, name, 0, &[]));
        file.save(&contents)?;
        Ok(file)
    }

    fn remove(&self, name: &str) -> Result<()> {
        remove(&*self.directory, name)
    }
}

impl TableFiles {
    /// Gets each file that a table of this shape has from `file`.
    pub fn gather(
        shard: ShardId,
        id: CollectionId,
        shape: Shape,
        mut file: impl FnMut(FileName) -> Result<StoreFile>,
    ) -> Result<Self> {
        let slots = file(FileName::Slots(shard, id))?;
        let blobs = (shape == Shape::Variable).then(|| file(FileName::Blobs(shard, id)));
        Ok(Self { slots, blobs: blobs.transpose()? })
    }
}

/// Removes all that a failed creation made, as far as the host allows. The marker goes back first,
/// if it can, so that a crash on the way leaves the directory vacant.
fn discard(directory: &dyn Directory) {
    // The failure may have been for want of a descriptor, which a listing needs and a removal does
    // not.
    let present = names(directory).ok();
    if present.as_deref().is_some_and(survey::holds_collections) {
        return;
    }
    let _ = mark(directory, CREATING_MARKER);
    let of_shard = |shard| {
        Side::BOTH.map(|side| [FileName::Journal(shard, side), FileName::Checkpoint(shard, side)])
    };
    let files = ShardId::all(u8::MAX).flat_map(of_shard).flatten();
    let removed = files
        .chain([Side::B, Side::A].map(FileName::Manifest))
        .map(|name| name.to_string())
        .filter(|name| present.as_ref().is_none_or(|present| present.contains(name)))
        .try_for_each(|name| remove(directory, &name));
    if removed.is_ok() {
        let _ = sync(directory);
        MARKERS.iter().for_each(|marker| _ = remove(directory, marker));
    }
}

/// Creates a marker, durably.
fn mark(directory: &dyn Directory, marker: &str) -> Result<()> {
    let failed = |cause| Error::io("create a file in", directory.path(), cause);
    directory.open(marker, Access::Create).map_err(failed)?;
    sync(directory)
}

/// A file that is gone already is no error.
fn remove(directory: &dyn Directory, name: &str) -> Result<()> {
    match directory.remove(name) {
        Err(cause) if cause.kind() != ErrorKind::NotFound => {
            Err(Error::io("remove", &directory.path().join(name), cause))
        }
        _ => Ok(()),
    }
}

fn sync(directory: &dyn Directory) -> Result<()> {
    directory.sync().map_err(|cause| Error::io("sync", directory.path(), cause))
}

fn names(directory: &dyn Directory) -> Result<Vec<String>> {
    directory.names().map_err(|cause| Error::io("list", directory.path(), cause))
}
