//! The files attached to one ring.
//!
//! Ids are not reused until 2³² more have been given out, so a stale id fails instead of naming
//! another file.

use std::any::Any;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::{File, FileId};

pub(crate) struct Attachments<F> {
    files: BTreeMap<u32, F>,
    last_id: u32,
}

impl<F: Clone> Attachments<F> {
    pub(crate) fn new() -> Self {
        Self { files: BTreeMap::new(), last_id: 0 }
    }

    /// `None` stands for a file that the ring cannot use: it gets an id on which everything fails.
    pub(crate) fn insert(&mut self, file: Option<F>) -> FileId {
        self.last_id = self.last_id.wrapping_add(1);
        while self.files.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        self.files.extend(file.map(|file| (self.last_id, file)));
        FileId(self.last_id)
    }

    pub(crate) fn remove(&mut self, id: FileId) -> Option<F> {
        self.files.remove(&id.0)
    }

    pub(crate) fn get(&self, id: FileId) -> io::Result<F> {
        self.files.get(&id.0).cloned().ok_or_else(|| {
            let message = "the file is detached from this ring, or belongs to another disk";
            io::Error::new(ErrorKind::InvalidInput, message)
        })
    }
}

pub(crate) fn downcast<T: File>(file: Arc<dyn File>) -> Option<Arc<T>> {
    (file as Arc<dyn Any + Send + Sync>).downcast().ok()
}
