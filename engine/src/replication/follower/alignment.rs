//! Makes a follower's collections match its leader's catalog.
//!
//! A catalog arrives ahead of the writes that came before it. That does no harm to a creation or a
//! drop. But a collection that got its new name too early would show only part of its data, and a
//! promotion would lose the rest. So it takes two steps:
//!
//! 1. At once, new collections are created, and old ones dropped unless another is to have their
//!    name. A new one is hidden if its name is still taken, or may have come from a rename.
//! 2. Once those writes have arrived, the remaining drops and all the new names take effect
//!    together.
//!
//! Names can change, so the follower remembers which of its collections has which of the leader's
//! ids. It does so before it writes to any of them.

use std::collections::{BTreeMap, BTreeSet};

use super::replica::Replica;
use crate::api::CollectionInfo;
use crate::client::RawCollection;
use crate::client::atomic::Atomic;
use crate::error::{Error, Result};
use crate::format::codec::{Decoder, Encoder};
use crate::format::header::Format;
use crate::format::history::decode_count;
use crate::format::lineage::Role;
use crate::format::manifest::{Manifest, NAME_BYTES_MAX, Schema};
use crate::ids::{ChangeNo, CollectionId};
use crate::link::wait::block_on;

const INCOMING_PREFIX: &str = "\0pinslot:incoming ";
/// The key of the [`Pairing`], beside the position.
const PAIRING: &[u8] = b"ids";

type Collections = BTreeMap<CollectionId, RawCollection>;

#[derive(Default)]
pub struct Alignment {
    /// The follower's collections, by the leader's ids.
    pub collections: Collections,
    /// The catalog's count of changes.
    changes: ChangeNo,
    /// What is left for the second step.
    dropped: Vec<CollectionId>,
    revised: Vec<(CollectionId, Schema)>,
}

/// What a follower remembers of its leader's catalogs. It counts only in the epoch that it was
/// stored in, and the first release stores none.
#[derive(Default, PartialEq)]
struct Pairing {
    /// The count of changes of the last catalog that has taken effect in full.
    completed: ChangeNo,
    /// The follower's ids, by those of the last catalog.
    ids: BTreeMap<CollectionId, CollectionId>,
}

impl Alignment {
    pub fn is_complete(&self) -> bool {
        self.dropped.is_empty() && self.revised.is_empty()
    }

    /// The second step.
    pub fn complete(&mut self, replica: &Replica) -> Result<()> {
        let (Replica(core), dropped, revised) =
            (replica, std::mem::take(&mut self.dropped), std::mem::take(&mut self.revised));
        core.with_catalog(|catalog| core.revise(catalog, &dropped, revised))?;
        replica.remember(&self.pairing(self.changes))
    }

    fn pairing(&self, completed: ChangeNo) -> Pairing {
        let ids = self.collections.iter().map(|(&id, raw)| (id, raw.entry.id));
        Pairing { completed, ids: ids.collect() }
    }
}

impl Pairing {
    /// Whether `catalog` has had more changes than the collections that have come and gone account
    /// for. Only then can a new collection have a free name that it was not created with.
    fn may_miss_a_rename(&self, catalog: &Manifest) -> bool {
        let kept = catalog.collections.iter().filter(|(id, _)| self.ids.contains_key(id)).count();
        let come_and_gone = catalog.collections.len() + self.ids.len() - 2 * kept;
        catalog.history.changes.0.saturating_sub(self.completed.0) > come_and_gone as u64
    }
}

/// Whether callers could have made these collections.
pub fn is_valid(catalog: &Manifest) -> bool {
    let mut names = BTreeSet::new();
    catalog.collections.iter().all(|(_, schema)| {
        (1..=NAME_BYTES_MAX).contains(&schema.name.len())
            && !schema.is_hidden()
            && names.insert(&schema.name)
            && CollectionInfo::from_schema(schema).to_schema().is_ok()
    })
}

/// Whether a leader of this format can have turned the one into the other.
fn can_become(ours: &Schema, theirs: &Schema, format: Format) -> bool {
    let (name, fields) = (theirs.name.clone(), theirs.fields.clone());
    ours == theirs
        || (format == Format::Second && *theirs == Schema { name, fields, ..ours.clone() })
}

/// Takes the collections that `catalog` still has out of `own`, and gives them the leader's ids.
fn pair(
    catalog: &Manifest,
    known: Option<CollectionId>,
    remembered: &Pairing,
    own: &mut Collections,
) -> Collections {
    let by_name: BTreeMap<_, _> = own.iter().map(|(&id, raw)| (raw.entry.name(), id)).collect();
    let mut paired = Collections::new();
    let mut try_pair = |id: CollectionId, schema: &Schema, candidate: Option<&CollectionId>| {
        if let Some(candidate) = candidate.filter(|_| !paired.contains_key(&id))
            && let Some(raw) = own.get(candidate)
            && can_become(&raw.entry.schema(), schema, catalog.format)
        {
            paired.extend(own.remove(candidate).map(|raw| (id, raw)));
        }
    };
    if catalog.format == Format::Second {
        for (id, schema) in &catalog.collections {
            try_pair(*id, schema, remembered.ids.get(id));
        }
    }
    // A name is enough if it cannot have changed, or if there is no data to mistake.
    for (id, schema) in &catalog.collections {
        if known.is_none_or(|end| catalog.format == Format::First && *id < end) {
            try_pair(*id, schema, by_name.get(&schema.name));
        }
    }
    paired
}

impl Replica {
    /// The first step, for a [valid](is_valid) catalog. The leader's ids below `known` have been
    /// here before. One from there on has no committed write, even if its name is not new. With no
    /// `known`, every collection here is empty.
    pub fn align(&self, catalog: &Manifest, known: Option<CollectionId>) -> Result<Alignment> {
        let changes = catalog.history.changes;
        self.anticipate(changes)?;
        if catalog.format == Format::Second {
            self.0.upgrade()?;
        }
        let remembered = self.pairing()?.unwrap_or_default();
        let mut others = self.followed()?.map(|raw| (raw.entry.id, raw)).collect();
        let collections = pair(catalog, known, &remembered, &mut others);
        let is_missing = |id| known.is_some_and(|end| id < end) && !collections.contains_key(&id);
        // A drop that failed on the leader can be undone when that is next opened. Or the first
        // release has left no ids to go by.
        if let Some((_, schema)) = catalog.collections.iter().find(|(id, _)| is_missing(*id)) {
            self.set_role(Role::CatchingUp)?;
            return Err(Error::NoSuchCollection(schema.name.clone()));
        }

        let mut aligned = Alignment { collections, changes, ..Alignment::default() };
        let may_have_renames = catalog.format == Format::Second && known.is_some();
        let names: BTreeSet<_> = catalog.collections.iter().map(|(_, it)| &it.name).collect();
        for (own, raw) in others {
            if may_have_renames && names.contains(&raw.entry.name()) {
                aligned.dropped.push(own);
            } else {
                self.0.remove_collection(&raw.entry.name())?;
            }
        }

        let hides_all = may_have_renames && remembered.may_miss_a_rename(catalog);
        let taken: BTreeSet<_> = self.followed()?.map(|raw| raw.entry.name()).collect();
        for (id, schema) in &catalog.collections {
            if !aligned.collections.contains_key(id) {
                let mut first = schema.clone();
                if hides_all || taken.contains(&first.name) {
                    first.name = format!("{INCOMING_PREFIX}{}", id.0);
                }
                aligned.collections.insert(*id, self.0.open_privileged(&first)?);
            }
            let entry = &aligned.collections[id].entry;
            if *entry.schema() != *schema {
                aligned.revised.push((entry.id, schema.clone()));
            }
        }

        let completed = if aligned.is_complete() { changes } else { remembered.completed };
        let pairing = aligned.pairing(completed);
        if pairing != remembered || !aligned.is_complete() {
            self.remember(&pairing)?;
        }
        Ok(aligned)
    }

    /// Gives up a second step that has yet to come. Returns how many of the leader's changes to
    /// its collections have taken effect, if that can be fewer than the position counts.
    pub fn abandon_alignment(&self) -> Result<Option<ChangeNo>> {
        // A store in the first format has had no second step, and the first release may have
        // taken it past its pairing.
        if self.0.with_catalog(|catalog| Ok(catalog.manifest.document.format))? == Format::First {
            return Ok(None);
        }
        let names = self.followed()?.map(|raw| raw.entry.name());
        for name in names.filter(|name| name.starts_with(INCOMING_PREFIX)) {
            self.0.remove_collection(&name)?;
        }
        Ok(self.pairing()?.map(|pairing| pairing.completed))
    }

    /// The collections that come from the leader, as handles that can write.
    pub fn followed(&self) -> Result<impl Iterator<Item = RawCollection> + use<>> {
        let is_followed = |raw: &RawCollection| {
            let schema = raw.entry.schema();
            !schema.is_hidden() || schema.name.starts_with(INCOMING_PREFIX)
        };
        Ok(self.0.collections()?.into_iter().filter(is_followed).map(|raw| raw.privileged()))
    }

    fn pairing(&self) -> Result<Option<Pairing>> {
        let stored = block_on(self.bookmark()?.0.get(PAIRING, None))?;
        let epoch = self.lineage()?.promotions.len() as u32;
        Ok(stored.and_then(|stored| {
            let mut input = Decoder(&stored);
            input.get::<u32>().filter(|&stored_in| stored_in == epoch)?;
            let (completed, pairs) = (decode_count(&mut input)?, input.list::<[u32; 2]>()?);
            let ids = pairs.into_iter().map(|pair| pair.map(CollectionId).into()).collect();
            Some(Pairing { completed, ids })
        }))
    }

    fn remember(&self, Pairing { completed, ids }: &Pairing) -> Result<()> {
        let (mut out, mut batch) = (Encoder::default(), Atomic::default());
        out.put(self.lineage()?.promotions.len() as u32);
        out.put(completed.0);
        out.list(&ids.iter().map(|(theirs, ours)| [theirs.0, ours.0]).collect::<Vec<_>>());
        batch.write(&self.bookmark()?.0, PAIRING, Some(&out.0));
        self.commit(batch)
    }
}
