//! A file of the store, which knows its own name and puts it in every error.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pinslot_ring::{Access, Buffer, Directory, File};

use super::missing::Missing;
use crate::error::{Damage, DamageKind, Error, Result};
use crate::format::PAGE_BYTES;
use crate::format::header::{FORMAT_VERSION, Header, Refusal};
use crate::format::name::FileName;
use crate::ids::StoreId;

#[derive(Clone)]
pub struct StoreFile {
    pub name: FileName,
    path: Arc<Path>,
    pub handle: Arc<dyn File>,
}

impl StoreFile {
    /// Opens a file that ought to exist, without looking inside.
    pub fn open(directory: &dyn Directory, name: FileName, access: Access) -> Result<Self> {
        let path: PathBuf = directory.path().join(name.to_string());
        match directory.open(&name.to_string(), access) {
            Ok(handle) => Ok(Self { name, path: path.into(), handle }),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound && access != Access::Create => {
                Err(Damage { path, offset: 0, kind: DamageKind::Missing }.into())
            }
            Err(cause) => Err(Error::io("open", &path, cause)),
        }
    }

    /// Opens whatever is left of a damaged file, for a salvage. If nothing is, it reads as empty.
    pub fn open_remains(directory: &dyn Directory, name: FileName) -> Self {
        Self::open(directory, name, Access::Read).unwrap_or_else(|_| {
            let path = directory.path().join(name.to_string()).into();
            Self { name, path, handle: Arc::new(Missing) }
        })
    }

    pub fn error(&self, action: &'static str, cause: io::Error) -> Error {
        if self.is_missing() {
            return self.damage(0, DamageKind::Missing).into();
        }
        Error::io(action, &self.path, cause)
    }

    pub fn damage(&self, offset: u64, kind: DamageKind) -> Damage {
        let kind = if self.is_missing() { DamageKind::Missing } else { kind };
        Damage { path: self.path.to_path_buf(), offset, kind }
    }

    pub fn is_missing(&self) -> bool {
        (&*self.handle as &dyn std::any::Any).is::<Missing>()
    }

    /// Reads and checks the header. `store` is `None` while the store's id is still unknown.
    pub fn header(&self, store: Option<StoreId>) -> Result<Header> {
        let mut block = Buffer::zeroed(PAGE_BYTES);
        let count = self.read(&mut block, 0)?;
        match Header::decode(&block[..count], self.name) {
            Ok(header) if store.is_none_or(|id| id == header.store()) => Ok(header),
            Ok(_) => Err(self.damage(0, DamageKind::Misplaced).into()),
            Err(Refusal::Damaged(kind)) => Err(self.damage(0, kind).into()),
            Err(Refusal::Newer(found)) => {
                let path = self.path.to_path_buf();
                Err(Error::NewerFormat { path, found, supported: FORMAT_VERSION })
            }
        }
    }

    /// Fills `buffer`, with zeros past the end of the file, and returns the count really read.
    pub fn read(&self, buffer: &mut Buffer, offset: u64) -> Result<usize> {
        let count = self.handle.read_at(buffer, offset).map_err(|e| self.error("read", e))?;
        buffer[count..].fill(0);
        Ok(count)
    }

    /// Writes `contents` at the start of the file and syncs it.
    pub fn save(&self, contents: &Buffer) -> Result<()> {
        self.handle.write_at(contents, 0).map_err(|cause| self.error("write", cause))?;
        self.sync()
    }

    pub fn sync(&self) -> Result<()> {
        self.handle.sync().map_err(|cause| self.error("sync", cause))
    }

    /// Makes what has just been found in the file durable, as a process that was killed may not
    /// have. A reader does its best: on a read-only mount it cannot, and has no need to.
    pub fn settle(&self, access: Access) -> Result<()> {
        self.sync().or_else(|error| if access == Access::Read { Ok(()) } else { Err(error) })
    }

    pub fn size(&self) -> Result<u64> {
        self.handle.size().map_err(|cause| self.error("measure", cause))
    }

    /// Cuts the file to `bytes` if it is longer.
    pub fn truncate(&self, bytes: u64) -> Result<()> {
        if self.size()? > bytes {
            self.handle.set_size(bytes).map_err(|cause| self.error("truncate", cause))?;
        }
        Ok(())
    }
}
