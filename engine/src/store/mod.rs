//! The store as a directory: creating it, recognising it, and adding and removing its files.
//!
//! Everything here blocks, and none of it is on the path of a read or a write.

mod file;
mod missing;
mod twins;

use std::sync::Arc;

use pinslot_ring::{Access, Buffer, Directory};

pub use self::file::StoreFile;
pub use self::twins::{Loaded, Twins};
use crate::error::{Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::checkpoint::Checkpoint;
use crate::format::header::Header;
use crate::format::journal::FILE_BYTES_MIN;
use crate::format::manifest::Manifest;
use crate::format::name::{CREATING_MARKER, FileName, INCOMPLETE_MARKER};
use crate::format::slot::Shape;
use crate::ids::{CollectionId, ShardId, Side, StoreId};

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

/// What a directory holds.
#[derive(Debug, PartialEq, Eq)]
pub enum Contents {
    /// Nothing, or only what an interrupted creation left.
    Vacant,
    Store,
}

/// Looks at a directory without changing it.
pub fn survey(directory: &dyn Directory) -> Result<Contents> {
    let mut names = names(directory)?;
    // The root of a fresh file system is as good as empty.
    names.retain(|name| name != "lost+found");
    let has = |marker| names.iter().any(|name| name == marker);
    let refuse = |reason| Err(Error::NotAStore { path: directory.path().to_owned(), reason });
    if has(INCOMPLETE_MARKER) {
        refuse("it is a backup or a salvage that did not finish; delete it".into())
    } else if names.is_empty() || has(CREATING_MARKER) {
        Ok(Contents::Vacant)
    } else if names.iter().any(|name| FileName::parse(name).is_some()) {
        Ok(Contents::Store)
    } else {
        refuse(format!("it holds other files, such as {:?}; use an empty directory", names[0]))
    }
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
        directory
            .open(marker, Access::Create)
            .map_err(|cause| Error::io("create a file in", directory.path(), cause))?;
        store.sync()?;
        store.remove_files(|_| true)?;
        for shard in ShardId::all(shard_count) {
            for side in Side::BOTH {
                store.create_file(FileName::Journal(shard, side), FILE_BYTES_MIN as usize)?;
            }
            Twins::new(id, |side| FileName::Checkpoint(shard, side))
                .save(directory, &Checkpoint::initial().encode())?;
        }
        Twins::new(id, FileName::Manifest).save(directory, &Manifest::new(shard_count).encode())?;
        store.sync()?;
        Ok(store)
    }

    /// Declares the store whole.
    pub fn unmark(&self) -> Result<()> {
        let markers = [CREATING_MARKER, INCOMPLETE_MARKER];
        for name in names(&*self.directory)?.iter().filter(|name| markers.contains(&&***name)) {
            self.remove(name)?;
        }
        self.sync()
    }

    /// Reads the manifest of an existing store.
    pub fn open(directory: Arc<dyn Directory>, access: Access) -> Result<(Self, Loaded<Manifest>)> {
        let loaded = Twins::load(&*directory, access, None, FileName::Manifest, Manifest::decode)?;
        let store = Self { directory, id: loaded.twins.store, access };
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
            manifest.twins.save(&*self.directory, &manifest.document.encode())?;
            self.sync()?;
        }
        let listed = |id| manifest.document.collections.iter().any(|(other, _)| *other == id);
        self.remove_files(|name| name.collection().is_some_and(|id| !listed(id)))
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
        self.directory.sync().map_err(|cause| Error::io("sync", self.directory.path(), cause))
    }

    fn create_file(&self, name: FileName, bytes: usize) -> Result<StoreFile> {
        let file = StoreFile::open(&*self.directory, name, Access::Create)?;
        let mut contents = Buffer::zeroed(bytes);
        contents[..PAGE_BYTES].copy_from_slice(&Header::encode(self.id, name, 0, &[]));
        file.save(&contents)?;
        Ok(file)
    }

    fn remove(&self, name: &str) -> Result<()> {
        let failed = |cause| Error::io("remove", &self.directory.path().join(name), cause);
        self.directory.remove(name).map_err(failed)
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

fn names(directory: &dyn Directory) -> Result<Vec<String>> {
    directory.names().map_err(|cause| Error::io("list", directory.path(), cause))
}
