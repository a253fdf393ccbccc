//! Finds the changes to a key that are staged and not yet published.
//!
//! They are chained by hash, latest first, through the changes themselves. A link means nothing
//! once its change is published, so none ever has to be cleared.

use std::collections::VecDeque;

use super::change::{Effect, Link, SlotChange};
use super::group::Group;
use crate::ids::{ChangeNo, KeyHash};
use crate::memory::prefetch;

/// The first link of each chain. Their number is a power of two.
pub struct Chains(Vec<Link>);

impl Default for Chains {
    fn default() -> Self {
        Self(vec![Link::default(); 16])
    }
}

impl Chains {
    #[inline(always)]
    fn position(&self, hash: KeyHash) -> usize {
        hash.0 as usize & (self.0.len() - 1)
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(&self.0[self.position(hash)]);
    }

    /// Puts a change first in its chain if it says where a key now stands, and returns the rest.
    #[inline(always)]
    pub fn add(&mut self, change: ChangeNo, hash: KeyHash, effect: Effect) -> Link {
        let at = self.position(hash);
        match effect {
            Effect::Vacate | Effect::Marker | Effect::Directive => Link::default(),
            _ => std::mem::replace(&mut self.0[at], Link(ChangeNo(change.0 + 1))),
        }
    }

    /// The changes in `hash`'s chain, with their images.
    #[inline(always)]
    pub fn walk<'a>(
        &self,
        groups: &'a VecDeque<Group>,
        published: ChangeNo,
        hash: KeyHash,
    ) -> impl Iterator<Item = (&'a SlotChange, &'a [u64])> + use<'a> {
        let mut link = self.0[self.position(hash)];
        std::iter::from_fn(move || {
            let end = Some(link.0).filter(|&end| end > published)?;
            let group = groups.iter().rfind(|group| group.first < end);
            let Group { first, contents, .. } = group.expect("an unpublished change has a group");
            let change = &contents.changes[(end.0 - first.0 - 1) as usize];
            link = change.earlier;
            Some((change, change.image(&contents.payload)))
        })
    }

    /// Keeps the chains short.
    #[inline(always)]
    pub fn make_room(&mut self, groups: &mut VecDeque<Group>, unpublished: usize) {
        if 2 * unpublished > self.0.len() {
            self.double(groups);
        }
    }

    #[cold]
    fn double(&mut self, groups: &mut VecDeque<Group>) {
        self.0.resize(2 * self.0.len(), Link::default());
        self.rebuild(groups);
    }

    /// Makes the chains hold the changes of `groups`, and no others.
    pub fn rebuild(&mut self, groups: &mut VecDeque<Group>) {
        self.0.fill(Link::default());
        for group in groups {
            for (change, number) in group.contents.changes.iter_mut().zip(group.first.0..) {
                change.earlier = self.add(ChangeNo(number), change.hash, change.effect);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }
}
