//! Creating, finding and dropping collections. The manifest is what makes either change happen.
//!
//! The catalog's lock puts these changes in one order with everything that depends on the list.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use super::{CollectionState, Core, DROPPED, INCOMPLETE, Partition, RawCollection};
use crate::error::{Error, Result};
use crate::format::manifest::{COLLECTIONS_MAX, HIDDEN_PREFIX, Manifest, NAME_BYTES_MAX, Schema};
use crate::format::routing::Router;
use crate::ids::CollectionId;
use crate::link::caller;
use crate::link::request::{Attachment, Request, Task};
use crate::link::wait::block_on;
use crate::memory::shared_table::SharedTable;
use crate::store::{Loaded, Store};
use crate::sync::lock;

pub struct Catalog {
    pub store: Store,
    pub manifest: Loaded<Manifest>,
    pub entries: BTreeMap<String, Arc<CollectionState>>,
    /// Ahead of the manifest's after a creation has failed, since a copy of that may have been
    /// written. Followers see only the manifest's, which the next open will not go back on.
    pub next_unspent: CollectionId,
}

impl Catalog {
    pub fn save(&mut self) -> Result<()> {
        self.manifest.copies.save(&*self.store.directory, &self.manifest.document.encode())
    }

    /// Saves a creation or a drop. One that fails is not counted, so that no follower's position
    /// gets ahead of what the next open finds.
    fn save_change(&mut self) -> Result<()> {
        self.manifest.document.history.changes.0 += 1;
        self.save().inspect_err(|_| self.manifest.document.history.changes.0 -= 1)
    }
}

impl Core {
    /// Runs `work` with the catalog locked, unless the engine is closing or the caller has given
    /// up. This blocks.
    pub fn with_catalog<T>(&self, work: impl FnOnce(&mut Catalog) -> Result<T>) -> Result<T> {
        self.check_process()?;
        let mut catalog = lock(&self.catalog);
        caller::unless_cancelled(|| ())?;
        work(catalog.as_mut().filter(|_| !self.is_closing()).ok_or(Error::Closed)?)
    }

    pub(super) fn new_entry(&self, id: CollectionId, schema: Schema) -> Arc<CollectionState> {
        let partition = |(port, arena)| Partition {
            port: Arc::clone(port),
            shared: Arc::new(SharedTable::new(Arc::clone(arena))),
        };
        Arc::new(CollectionState {
            id,
            router: Router {
                shard_count: self.ports().len() as u8,
                prefix_bits: schema.prefix_bits,
            },
            schema: Arc::new(schema),
            partitions: self.ports().iter().zip(&self.arenas).map(partition).collect(),
            state: AtomicU8::new(self.check_complete().map_or(INCOMPLETE, |()| 0)),
            is_watched: false.into(),
            throttle: Arc::default(),
            process: self.process,
            is_privileged: false,
        })
    }

    /// All the collections, in order of name.
    pub fn collections(self: &Arc<Self>) -> Result<Vec<RawCollection>> {
        self.with_catalog(|catalog| Ok(self.collections_in(catalog)))
    }

    pub(super) fn collections_in(self: &Arc<Self>, catalog: &Catalog) -> Vec<RawCollection> {
        let raw = |entry: &Arc<CollectionState>| RawCollection {
            core: Arc::clone(self),
            entry: Arc::clone(entry),
        };
        catalog.entries.values().map(raw).collect()
    }

    /// The collection with `schema`'s name, which is created from `schema` if there is none.
    pub fn open_collection(self: &Arc<Self>, schema: &Schema) -> Result<RawCollection> {
        refuse_hidden(&schema.name)?;
        let entry = self.with_catalog(|catalog| match catalog.entries.get(&schema.name) {
            Some(entry) => Ok(Arc::clone(entry)),
            None if self.check_writable().is_err() => {
                Err(Error::NoSuchCollection(schema.name.clone()))
            }
            None => self.create_collection(catalog, schema),
        })?;
        Ok(RawCollection { core: Arc::clone(self), entry })
    }

    pub(super) fn create_collection(
        &self,
        catalog: &mut Catalog,
        schema: &Schema,
    ) -> Result<Arc<CollectionState>> {
        for (what, text) in [
            ("name", &schema.name),
            ("key type", &schema.key_type),
            ("value type", &schema.value_type),
        ] {
            if !(1..=NAME_BYTES_MAX).contains(&text.len()) {
                let bytes = text.len();
                return Err(Error::Invalid(format!(
                    "a collection's {what} takes 1 to {NAME_BYTES_MAX} bytes, not {bytes}"
                )));
            }
        }
        let id = catalog.next_unspent;
        if catalog.entries.len() >= COLLECTIONS_MAX || id.0 == u32::MAX {
            return Err(Error::Invalid(format!(
                "a store holds at most {COLLECTIONS_MAX} collections"
            )));
        }
        catalog.next_unspent.0 += 1;
        let create = |port: &Arc<crate::link::port::Port>| {
            catalog.store.create_table(port.id, id, schema.shape)
        };
        let files = self.ports().iter().map(create).collect::<Result<Vec<_>>>();
        let files =
            files.and_then(|files| catalog.store.sync().map(|()| files)).inspect_err(|_| {
                let _ = catalog.store.remove_files(|name| name.collection() == Some(id));
            })?;
        let before = catalog.manifest.document.clone();
        catalog.manifest.document.next_collection = catalog.next_unspent;
        catalog.manifest.document.collections.push((id, schema.clone()));
        catalog.save_change().inspect_err(|_| catalog.manifest.document = before)?;

        let entry = self.new_entry(id, schema.clone());
        for (partition, files) in entry.partitions.iter().zip(files) {
            let (schema, shared) = (Arc::clone(&entry.schema), Arc::clone(&partition.shared));
            // A shard that has panicked will say so when the collection is used.
            let _ = partition.port.send(Request::Attach(Box::new(Attachment {
                id,
                schema,
                shared,
                files,
            })));
        }
        catalog.entries.insert(schema.name.clone(), Arc::clone(&entry));
        Ok(entry)
    }

    /// After an error the collection may be unusable, and the next open finds it either whole or
    /// gone.
    pub fn drop_collection(&self, name: &str) -> Result<()> {
        refuse_hidden(name)?;
        self.check_writable().and_then(|()| self.remove_collection(name))
    }

    /// The same, whatever the store's role.
    pub fn remove_collection(&self, name: &str) -> Result<()> {
        let is_hooked = |entry: &Arc<CollectionState>| entry.throttle.has_hooks();
        if self.config.durability.is_batched()
            && self.with_catalog(|catalog| Ok(catalog.entries.get(name).is_some_and(is_hooked)))?
        {
            // Shards drop a table at once, since that may be what frees a full disk. Its hooks are
            // owed the writes that are still queued, unless such a fault is holding those up.
            let _ = block_on(self.ask_all(Task::CatchUp));
        }
        self.with_catalog(|catalog| {
            let entry = catalog.entries.get(name).cloned();
            let entry = entry.ok_or_else(|| Error::NoSuchCollection(name.into()))?;
            // Where overwrites need space, this finds the disk full while nothing has changed.
            catalog.save()?;
            // Writes take no lock, so for them this is the moment of the drop.
            caller::unless_cancelled(|| entry.state.fetch_or(DROPPED, Ordering::SeqCst))?;
            catalog.entries.remove(name);
            catalog.manifest.document.collections.retain(|(id, _)| *id != entry.id);
            // Until this succeeds the shards must keep the collection in their checkpoints.
            catalog.save_change()?;
            for partition in &entry.partitions {
                let _ = partition.port.send(Request::Detach(entry.id));
            }
            catalog.store.remove_files(|name| name.collection() == Some(entry.id))
        })
    }
}

fn refuse_hidden(name: &str) -> Result<()> {
    if name.starts_with(HIDDEN_PREFIX) {
        return Err(Error::Invalid(format!("the name {name:?} is reserved")));
    }
    Ok(())
}
