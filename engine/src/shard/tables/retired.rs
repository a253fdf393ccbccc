//! What a table held before it was [cleared](super::clear), for as long as anything may read that.

use std::sync::Arc;

use crate::link::request::Lease;
use crate::memory::bitmap::Bitmap;
use crate::memory::index::{Index, IndexWriter};
use crate::memory::ordered::Tree;

/// Names what one clear has retired, and keeps it.
#[derive(Clone, Default)]
pub struct Retirement(Arc<()>);

/// What a table held before a clear.
pub(super) struct Contents {
    pub name: Retirement,
    pub slots: Bitmap,
    /// Their part of each page's digest.
    pub digests: Vec<u32>,
    pub writer: IndexWriter,
    pub index: Index,
    /// Held here, it goes on counting as an index. As a snapshot's, it could make that expire.
    pub _tree: Option<Tree>,
    pub _blobs: Vec<Lease>,
}

#[derive(Default)]
pub(super) struct Retired {
    pub contents: Vec<Contents>,
    /// The slots of all those.
    pub slots: Bitmap,
}

impl Contents {
    pub fn has_readers(&self) -> bool {
        Arc::strong_count(&self.name.0) > 1
    }
}

impl Retired {
    pub fn get(&self, name: &Retirement) -> &Contents {
        let found = self.contents.iter().find(|it| Arc::ptr_eq(&it.name.0, &name.0));
        found.expect("its name keeps it")
    }

    pub fn bytes(&self) -> usize {
        let own = |it: &Contents| it.slots.bytes() + size_of_val(&it.digests[..]);
        self.slots.bytes() + self.contents.iter().map(own).sum::<usize>()
    }
}
