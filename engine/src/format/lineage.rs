//! The part of the manifest that says whose history a store holds, and whether it may add to it.

use super::codec::{Decoder, Encoder};
use crate::ids::{ChangeNo, StoreId};

/// How often a history may change its leader.
pub const PROMOTIONS_MAX: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// An ordinary store, whether or not anything follows it.
    #[default]
    Leader = 0,
    /// It holds a state that its leader has been in, and refuses writes.
    Follower = 1,
    /// A follower that holds part of a copy, and refuses reads as well.
    CatchingUp = 2,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lineage {
    pub role: Role,
    /// The store that the history began in. `None` is this one.
    pub origin: Option<StoreId>,
    /// Oldest first. Their count is the epoch.
    pub promotions: Vec<Promotion>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promotion {
    /// Random, to tell apart two stores that were promoted from the same point.
    pub id: u64,
    /// How much the new leader had of each of the old one's shards.
    pub inherited: Vec<ChangeNo>,
}

impl Lineage {
    pub fn encode(&self, out: &mut Encoder) {
        out.put(self.role as u8);
        out.list(self.origin.map(|origin| origin.0).as_slice());
        out.put(self.promotions.len() as u32);
        for Promotion { id, inherited } in &self.promotions {
            out.put(*id);
            out.list(&inherited.iter().map(|change| change.0).collect::<Vec<_>>());
        }
    }

    pub fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        let roles = [Role::Leader, Role::Follower, Role::CatchingUp];
        let role = *roles.get(usize::from(input.get::<u8>()?))?;
        let origin = input.list().filter(|ids| ids.len() <= 1)?.pop().map(StoreId);
        let count = input.get::<u32>().filter(|&count| count as usize <= PROMOTIONS_MAX)?;
        let promotion = |_| {
            let (id, inherited) = (input.get()?, input.list()?);
            Some(Promotion { id, inherited: inherited.into_iter().map(ChangeNo).collect() })
        };
        Some(Self { role, origin, promotions: (0..count).map(promotion).collect::<Option<_>>()? })
    }
}
