//! Creating, finding, renaming and dropping collections. The manifest is what makes each change
//! happen.
//!
//! The catalog's lock puts these changes in one order with everything that depends on the list.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::expiry::HOOK_GRACE;
use super::{CollectionState, Core, DROPPED, INCOMPLETE, Partition, RawCollection};
use crate::error::{Error, Result};
use crate::format::header::Format;
use crate::format::manifest::{
    COLLECTIONS_MAX, Field, HIDDEN_PREFIX, Manifest, NAME_BYTES_MAX, Schema,
};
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
    /// Collections have new names that could not be saved.
    pub has_unsaved_names: bool,
}

impl Catalog {
    pub fn save(&mut self) -> Result<()> {
        self.store.save_manifest(&mut self.manifest)
    }

    /// Saves a change to the collections. One that fails is not counted, so that no follower's position
    /// gets ahead of what the next open finds.
    fn save_change(&mut self) -> Result<()> {
        self.manifest.document.history.changes.0 += 1;
        self.save().inspect_err(|_| self.manifest.document.history.changes.0 -= 1)?;
        self.has_unsaved_names = false;
        Ok(())
    }

    /// Saves a change, or else takes it back. The next open may find it all the same.
    fn amend(&mut self, change: impl FnOnce(&mut Manifest)) -> Result<()> {
        let before = self.manifest.document.clone();
        change(&mut self.manifest.document);
        self.save_change().inspect_err(|_| self.manifest.document = before)
    }

    /// Forgets the entries that have been dropped, and gives the `revised` ones their new schemas.
    fn refile(&mut self, revised: &BTreeMap<CollectionId, Schema>) {
        for entry in std::mem::take(&mut self.entries).into_values().filter(|it| !it.is_dropped()) {
            revised.get(&entry.id).inspect(|&new| entry.schema.store(Arc::new(new.clone())));
            self.entries.insert(entry.name(), entry);
        }
    }

    /// Nobody may rely on a name that the next open would not find.
    fn save_names(&mut self) -> Result<()> {
        if self.has_unsaved_names { self.save_change() } else { Ok(()) }
    }

    fn find(&self, name: &str) -> Result<&Arc<CollectionState>> {
        self.entries.get(name).ok_or_else(|| Error::NoSuchCollection(name.into()))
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
        self.has_expiring.fetch_or(schema.expiring, Ordering::AcqRel);
        Arc::new(CollectionState {
            id,
            router: Router {
                shard_count: self.ports().len() as u8,
                prefix_bits: schema.prefix_bits,
            },
            shape: schema.shape,
            is_expiring: schema.expiring,
            schema: Arc::new(ArcSwap::from_pointee(schema)),
            partitions: self.ports().iter().zip(&self.arenas).map(partition).collect(),
            state: AtomicU8::new(self.check_complete().map_or(INCOMPLETE, |()| 0)),
            is_watched: false.into(),
            is_swept: false.into(),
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

    /// The collection with `schema`'s name. If there is none, it `may_create` one from `schema`.
    pub fn open_collection(
        self: &Arc<Self>,
        schema: &Schema,
        may_create: bool,
    ) -> Result<RawCollection> {
        refuse_hidden(&schema.name)?;
        let (entry, delay) = self.with_catalog(|catalog| {
            catalog.save_names()?;
            match catalog.find(&schema.name) {
                Ok(entry) => Ok((Arc::clone(entry), HOOK_GRACE)),
                Err(error) if !may_create || self.check_writable().is_err() => Err(error),
                Err(_) => Ok((self.create_collection(catalog, schema)?, Duration::ZERO)),
            }
        })?;
        self.start_sweeping(&entry, delay);
        Ok(RawCollection { core: Arc::clone(self), entry })
    }

    pub(super) fn create_collection(
        &self,
        catalog: &mut Catalog,
        schema: &Schema,
    ) -> Result<Arc<CollectionState>> {
        check_text("name", &schema.name)?;
        check_text("key type", &schema.key_type)?;
        check_text("value type", &schema.value_type)?;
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
        let next_collection = catalog.next_unspent;
        catalog.amend(|manifest| {
            manifest.format = manifest.format.max(schema.format());
            manifest.next_collection = next_collection;
            manifest.collections.push((id, schema.clone()));
        })?;
        let entry = self.new_entry(id, schema.clone());
        for (partition, files) in entry.partitions.iter().zip(files) {
            let (schema, shared) = (entry.schema(), Arc::clone(&partition.shared));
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
            let dropped = catalog.find(name)?.id;
            self.revise(catalog, &[dropped], Vec::new())
        })
    }

    /// After an I/O error, the next open finds it either done or not.
    pub fn rename_collection(&self, from: &str, to: &str, may_replace: bool) -> Result<()> {
        block_on(self.rename(from, to, may_replace))
    }

    /// The same. Its last step blocks.
    pub async fn rename(&self, from: &str, to: &str, may_replace: bool) -> Result<()> {
        refuse_hidden(from).and(refuse_hidden(to)).and(check_text("name", to))?;
        self.check_writable()?;
        // A crash must not keep the new name and lose the writes that came before it.
        self.flush().await?;
        self.with_catalog(|catalog| {
            catalog.save_names()?;
            let entry = catalog.find(from)?;
            let replaced = catalog.entries.get(to).map(|other| other.id);
            if replaced.is_some() && !may_replace {
                return Err(Error::CollectionExists(to.into()));
            } else if from == to {
                return Ok(());
            }
            let renamed = (entry.id, Schema { name: to.into(), ..Schema::clone(&entry.schema()) });
            self.revise(catalog, replaced.as_slice(), vec![renamed])
        })
    }

    /// Records the fields of a collection that has none, if the store can be written.
    pub fn record_fields(&self, entry: &CollectionState, fields: Vec<Field>) -> Result<()> {
        self.with_catalog(|catalog| {
            let schema = Schema::clone(&entry.schema());
            if !schema.fields.is_empty() || self.check_writable().is_err() || entry.is_dropped() {
                return Ok(());
            }
            self.revise(catalog, &[], vec![(entry.id, Schema { fields, ..schema })])
        })
    }

    /// In one step, drops some collections and gives others new names or fields.
    pub fn revise(
        &self,
        catalog: &mut Catalog,
        dropped: &[CollectionId],
        revised: Vec<(CollectionId, Schema)>,
    ) -> Result<()> {
        // Where overwrites need space, this finds the disk full while nothing has changed.
        catalog.save()?;
        let doomed = catalog.entries.values().filter(|entry| dropped.contains(&entry.id));
        // Writes take no lock, so for them this is the moment of the drop.
        caller::unless_cancelled(|| {
            doomed.for_each(|it| _ = it.state.fetch_or(DROPPED, Ordering::SeqCst))
        })?;
        let revised = BTreeMap::from_iter(revised);
        let change = |manifest: &mut Manifest| {
            manifest.collections.retain(|(id, _)| !dropped.contains(id));
            for (id, schema) in &mut manifest.collections {
                if let Some(new) = revised.get(id) {
                    (*schema, manifest.format) = (new.clone(), Format::Second);
                }
            }
        };
        if dropped.is_empty() {
            return catalog.amend(change).map(|()| catalog.refile(&revised));
        }
        // A drop cannot be taken back, since writes have been refused.
        change(&mut catalog.manifest.document);
        catalog.refile(&revised);
        catalog.has_unsaved_names |= !revised.is_empty();
        // Until this succeeds the shards must keep the dropped ones in their checkpoints.
        catalog.save_change()?;
        for port in self.ports() {
            dropped.iter().for_each(|&id| _ = port.send(Request::Detach(id)));
        }
        catalog.store.remove_files(|name| name.collection().is_some_and(|id| dropped.contains(&id)))
    }

    pub fn is_upgraded(&self) -> bool {
        self.is_upgraded.load(Ordering::Acquire)
    }

    /// Moves the store to the second format, which the first release refuses. This blocks.
    pub fn upgrade(&self) -> Result<()> {
        if self.is_upgraded() {
            return Ok(());
        }
        self.with_catalog(|catalog| {
            // Even if it says so already, since the save that was to say so may have failed.
            match catalog.manifest.document.format {
                Format::First => catalog.amend(|manifest| manifest.format = Format::Second)?,
                Format::Second => catalog.save()?,
            }
            self.is_upgraded.store(true, Ordering::Release);
            Ok(())
        })
    }
}

fn check_text(what: &str, text: &str) -> Result<()> {
    if (1..=NAME_BYTES_MAX).contains(&text.len()) {
        return Ok(());
    }
    let bytes = text.len();
    Err(Error::Invalid(format!(
        "a collection's {what} takes 1 to {NAME_BYTES_MAX} bytes, not {bytes}"
    )))
}

fn refuse_hidden(name: &str) -> Result<()> {
    if name.starts_with(HIDDEN_PREFIX) {
        return Err(Error::Invalid(format!("the name {name:?} is reserved")));
    }
    Ok(())
}
