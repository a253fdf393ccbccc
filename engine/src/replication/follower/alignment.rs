//! Makes a follower's collections match its leader's catalog.
//!
//! A catalog arrives ahead of the writes that came before it. That does no harm to a creation or a
//! drop. But a collection that replaced another too early would show only part of its data, and a
//! promotion would lose the rest. So it takes two steps:
//!
//! 1. At once, new collections are created, and old ones dropped unless another is to have their name.
//!    A new one whose name is still taken is hidden.
//! 2. Once those writes have arrived, the remaining drops and all the new names take effect together.
//!
//! Names can change, so the follower remembers which of its collections has which of the leader's ids.

use std::collections::{BTreeMap, BTreeSet};

use super::replica::Replica;
use crate::client::RawCollection;
use crate::client::atomic::Atomic;
use crate::error::{Error, Result};
use crate::format::codec::{Decoder, Encoder};
use crate::format::header::Format;
use crate::format::lineage::Role;
use crate::format::manifest::{Manifest, Schema};
use crate::ids::CollectionId;
use crate::link::wait::block_on;

const INCOMING_PREFIX: &str = "\0pinslot:incoming ";
/// The key, beside the position, of the epoch and then of pairs of the leader's id and the follower's.
const IDS: &[u8] = b"ids";

#[derive(Default)]
pub struct Alignment {
    /// The follower's collections, by the leader's ids.
    pub collections: BTreeMap<CollectionId, RawCollection>,
    /// What is left for the second step.
    dropped: Vec<CollectionId>,
    revised: Vec<(CollectionId, Schema)>,
}

impl Alignment {
    pub fn is_complete(&self) -> bool {
        self.dropped.is_empty() && self.revised.is_empty()
    }

    /// The second step.
    pub fn complete(&mut self, Replica(core): &Replica) -> Result<()> {
        let (dropped, revised) =
            (std::mem::take(&mut self.dropped), std::mem::take(&mut self.revised));
        core.with_catalog(|catalog| core.revise(catalog, &dropped, revised))
    }
}

/// Whether the two differ at most in what can be changed.
fn is_same_kind(ours: &Schema, theirs: &Schema) -> bool {
    *theirs == Schema { name: theirs.name.clone(), fields: theirs.fields.clone(), ..ours.clone() }
}

impl Replica {
    /// The first step. The leader's ids below `known` have been here before. One from there on is new
    /// even if its name is not, and has no committed write. With no `known`, every collection here is
    /// empty.
    pub fn align(&self, catalog: &Manifest, known: Option<CollectionId>) -> Result<Alignment> {
        self.anticipate(catalog.history.changes)?;
        if catalog.format == Format::Second {
            self.0.upgrade()?;
        }
        let may_have_renames = catalog.format == Format::Second && known.is_some();
        let mut others: BTreeMap<_, _> = self.followed()?.map(|it| (it.entry.id, it)).collect();
        let by_name: BTreeMap<_, _> =
            others.iter().map(|(&id, it)| (it.entry.name(), id)).collect();
        let (by_id, mut aligned) = (self.remembered_ids()?, Alignment::default());

        for (id, schema) in
            catalog.collections.iter().filter(|it| known.is_none_or(|end| it.0 < end))
        {
            let own = if may_have_renames { by_id.get(id) } else { by_name.get(&schema.name) };
            let fits = |own: &&CollectionId| {
                others.get(own).map(|it| it.entry.schema()).is_some_and(|ours| {
                    // Nothing can be revised in the first format.
                    *ours == *schema
                        || (catalog.format == Format::Second && is_same_kind(&ours, schema))
                })
            };
            if let Some(raw) = own.filter(fits).and_then(|own| others.remove(own)) {
                aligned.collections.insert(*id, raw);
            } else if known.is_some() {
                // A drop that failed on the leader can be undone when that is next opened.
                self.set_role(Role::CatchingUp)?;
                return Err(Error::NoSuchCollection(schema.name.clone()));
            }
        }

        let names: BTreeSet<_> = catalog.collections.iter().map(|(_, it)| &it.name).collect();
        for (own, raw) in others {
            if may_have_renames && names.contains(&raw.entry.name()) {
                aligned.dropped.push(own);
            } else {
                self.0.remove_collection(&raw.entry.name())?;
            }
        }

        let taken: BTreeSet<_> = self.followed()?.map(|raw| raw.entry.name()).collect();
        for (id, schema) in &catalog.collections {
            if !aligned.collections.contains_key(id) {
                let mut first = schema.clone();
                if taken.contains(&first.name) {
                    first.name = format!("{INCOMING_PREFIX}{}", id.0);
                }
                aligned.collections.insert(*id, self.0.open_privileged(&first)?);
            }
            let entry = &aligned.collections[id].entry;
            if *entry.schema() != *schema {
                aligned.revised.push((entry.id, schema.clone()));
            }
        }

        let ids = aligned.collections.iter().map(|(&id, raw)| (id, raw.entry.id)).collect();
        if ids != by_id {
            self.remember_ids(&ids)?;
        }
        Ok(aligned)
    }

    /// Drops the collections that are waiting for their names.
    pub fn drop_incoming(&self) -> Result<()> {
        let names = self.followed()?.map(|raw| raw.entry.name());
        let mut incoming = names.filter(|name| name.starts_with(INCOMING_PREFIX));
        incoming.try_for_each(|name| self.0.remove_collection(&name))
    }

    /// The collections that come from the leader, as handles that can write.
    fn followed(&self) -> Result<impl Iterator<Item = RawCollection> + use<>> {
        let is_followed = |raw: &RawCollection| {
            let schema = raw.entry.schema();
            !schema.is_hidden() || schema.name.starts_with(INCOMING_PREFIX)
        };
        Ok(self.0.collections()?.into_iter().filter(is_followed).map(|raw| raw.privileged()))
    }

    /// There are none if only the first release has followed this leader.
    fn remembered_ids(&self) -> Result<BTreeMap<CollectionId, CollectionId>> {
        let stored = block_on(self.bookmark()?.0.get(IDS, None))?.unwrap_or_default();
        let (mut input, epoch) = (Decoder(&stored), self.lineage()?.promotions.len() as u32);
        let pairs =
            input.get().filter(|&of: &u32| of == epoch).and_then(|_| input.list::<[u32; 2]>());
        Ok(pairs.into_iter().flatten().map(|pair| pair.map(CollectionId).into()).collect())
    }

    fn remember_ids(&self, ids: &BTreeMap<CollectionId, CollectionId>) -> Result<()> {
        let (mut out, mut batch) = (Encoder::default(), Atomic::default());
        out.put(self.lineage()?.promotions.len() as u32);
        out.list(&ids.iter().map(|(theirs, ours)| [theirs.0, ours.0]).collect::<Vec<_>>());
        batch.write(&self.bookmark()?.0, IDS, Some(&out.0));
        self.commit(batch)
    }
}
