//! The part of the manifest that says whose history a store holds, and whether it may add to it.

use super::codec::{Decoder, Encoder};
use super::history::History;
use crate::ids::StoreId;

/// How often a history may change its leader.
pub const PROMOTIONS_MAX: usize = 4096;
/// What all promotions together may keep of their histories, so that a lineage fits in a frame.
/// Those of any one take less.
const INHERITED_BYTES_MAX: usize = 8 << 20;
/// The list of collections, and the most shards that there can be.
const HISTORIES_MAX: usize = 256;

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
    /// The leader's, as it last offered them: that of its list of collections, then each shard's.
    /// A leader stores none here.
    pub histories: Vec<History>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promotion {
    /// Random, to tell apart two stores that were promoted from the same point.
    pub id: u64,
    /// The old leader's histories, as far as the new one had them. Empty once forgotten.
    pub inherited: Vec<History>,
}

impl Lineage {
    /// Makes this the lineage of a leader that has inherited `histories`.
    #[cfg_attr(not(feature = "replication"), allow(dead_code))]
    pub fn promote(&mut self, id: u64) {
        self.role = Role::Leader;
        self.promotions.push(Promotion { id, inherited: std::mem::take(&mut self.histories) });
        let mut bytes = 0;
        for Promotion { inherited, .. } in self.promotions.iter_mut().rev() {
            bytes += inherited.iter().map(History::encoded_bytes).sum::<usize>();
            if bytes > INHERITED_BYTES_MAX {
                inherited.clear();
            }
        }
    }

    pub fn encode(&self, out: &mut Encoder) {
        out.put(self.role as u8);
        out.list(self.origin.map(|origin| origin.0).as_slice());
        out.put(self.promotions.len() as u32);
        for Promotion { id, inherited } in &self.promotions {
            out.put(*id);
            encode_histories(inherited, out);
        }
        encode_histories(&self.histories, out);
    }

    pub fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        let roles = [Role::Leader, Role::Follower, Role::CatchingUp];
        let role = *roles.get(usize::from(input.get::<u8>()?))?;
        let origin = input.list().filter(|ids| ids.len() <= 1)?.pop().map(StoreId);
        let count = input.get::<u32>().filter(|&count| count as usize <= PROMOTIONS_MAX)?;
        let promotion =
            |_| Some(Promotion { id: input.get()?, inherited: decode_histories(input)? });
        let promotions = (0..count).map(promotion).collect::<Option<_>>()?;
        Some(Self { role, origin, promotions, histories: decode_histories(input)? })
    }
}

fn encode_histories(histories: &[History], out: &mut Encoder) {
    out.put(histories.len() as u32);
    histories.iter().for_each(|history| history.encode(out));
}

fn decode_histories(input: &mut Decoder<'_>) -> Option<Vec<History>> {
    let count = input.get::<u32>().filter(|&count| count as usize <= HISTORIES_MAX)?;
    (0..count).map(|_| History::decode(input)).collect()
}
