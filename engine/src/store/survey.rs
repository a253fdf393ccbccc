//! Tells a store from a vacant directory, and from one that holds something else.

use pinslot_ring::Directory;

use crate::error::{Error, Result};
use crate::format::name::{CREATING_MARKER, FileName, INCOMPLETE_MARKER};

/// What a directory holds.
#[derive(Debug, PartialEq, Eq)]
pub enum Contents {
    /// Nothing, or only what an interrupted creation left.
    Vacant,
    Store,
}

/// Looks at a directory without changing it.
pub fn survey(directory: &dyn Directory) -> Result<Contents> {
    let mut names = super::names(directory)?;
    // The root of a fresh file system is as good as empty.
    names.retain(|name| name != "lost+found" && !is_being_deleted(name));
    let has = |marker| names.iter().any(|name| name == marker);
    let refuse = |reason| Err(Error::NotAStore { path: directory.path().to_owned(), reason });
    if has(INCOMPLETE_MARKER) {
        refuse("it is a backup or a salvage that did not finish; delete it".into())
    } else if names.is_empty() || has(CREATING_MARKER) && !holds_collections(&names) {
        Ok(Contents::Vacant)
    } else if names.iter().any(|name| FileName::parse(name).is_some()) {
        Ok(Contents::Store)
    } else {
        refuse(format!("it holds other files, such as {:?}; use an empty directory", names[0]))
    }
}

/// Creation makes no collection, so one proves that it finished. A marker beside one is from a
/// creator on another mount, which lost the race and died before it could take the marker back.
pub(super) fn holds_collections(names: &[String]) -> bool {
    names.iter().any(|name| FileName::parse(name).and_then(FileName::collection).is_some())
}

/// NFS and FUSE rename a file that is removed while it is open, and delete it once it is closed.
pub(super) fn is_being_deleted(name: &str) -> bool {
    name.starts_with(".nfs") || name.starts_with(".fuse_hidden")
}
