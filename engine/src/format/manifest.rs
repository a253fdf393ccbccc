//! The manifest: how many shards a store has, which collections, and whose copy it is.

use super::codec::{Decoder, Encoder};
use super::history::History;
use super::lineage::Lineage;
use super::slot::Shape;
use crate::ids::CollectionId;

/// The longest name of a collection or of a type.
pub const NAME_BYTES_MAX: usize = 255;
pub const COLLECTIONS_MAX: usize = 4096;
pub const HIDDEN_PREFIX: &str = "\0pinslot:";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    pub shard_count: u8,
    pub next_collection: CollectionId,
    /// In order of id.
    pub collections: Vec<(CollectionId, Schema)>,
    /// Of `collections`. Each creation or drop that has been saved is one change.
    pub history: History,
    pub lineage: Lineage,
}

/// What a collection is. It never changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schema {
    pub name: String,
    pub shape: Shape,
    pub ordered: bool,
    /// How many leading bits of a key choose its shard; zero for all of them.
    pub prefix_bits: u16,
    pub key_type: String,
    pub value_type: String,
}

impl Schema {
    /// Whether the collection is the engine's own. Callers never see it, and no copy includes it.
    pub fn is_hidden(&self) -> bool {
        self.name.starts_with(HIDDEN_PREFIX)
    }
}

impl Manifest {
    pub fn new(shard_count: u8) -> Self {
        let (collections, history, lineage) = Default::default();
        Self { shard_count, next_collection: CollectionId(1), collections, history, lineage }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Encoder::default();
        out.put(self.shard_count);
        out.put(self.next_collection.0);
        out.put(self.collections.len() as u32);
        for (id, schema) in &self.collections {
            out.put(id.0);
            out.put(schema.shape.widths());
            out.put(schema.ordered);
            out.put(schema.prefix_bits);
            for text in [&schema.name, &schema.key_type, &schema.value_type] {
                out.list(text.as_bytes());
            }
        }
        self.history.encode(&mut out);
        self.lineage.encode(&mut out);
        out.0
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Decoder(bytes);
        let shard_count = input.get().filter(|&count| count > 0)?;
        let next_collection = CollectionId(input.get().filter(|&id| id > 0)?);
        let count = input.get::<u32>().filter(|&count| count as usize <= COLLECTIONS_MAX)?;
        let (mut collections, mut previous) = (Vec::new(), 0);
        for _ in 0..count {
            previous = input.get().filter(|&id| previous < id && id < next_collection.0)?;
            let schema = Schema {
                shape: Shape::from_widths(input.get()?)?,
                ordered: input.flag()?,
                prefix_bits: input.get()?,
                name: input.text()?,
                key_type: input.text()?,
                value_type: input.text()?,
            };
            collections.push((CollectionId(previous), schema));
        }
        let (history, lineage) = (History::decode(&mut input)?, Lineage::decode(&mut input)?);
        input.finish(Self { shard_count, next_collection, collections, history, lineage })
    }
}
