//! The manifest: how many shards a store has, which collections, and whose copy it is.

use super::codec::{Decoder, Encoder};
use super::deadline::DEADLINE_BYTES;
use super::header::Format;
use super::history::History;
use super::lineage::Lineage;
use super::slot::Shape;
use crate::ids::CollectionId;

/// The longest name of a collection or of a type.
pub const NAME_BYTES_MAX: usize = 255;
/// What a collection's fields may take, so that any manifest fits in a frame.
pub const FIELDS_BYTES_MAX: usize = 3072;
pub const COLLECTIONS_MAX: usize = 4096;
pub const HIDDEN_PREFIX: &str = "\0pinslot:";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// It never goes back.
    pub format: Format,
    pub shard_count: u8,
    pub next_collection: CollectionId,
    /// In order of id.
    pub collections: Vec<(CollectionId, Schema)>,
    /// Of `collections`. Each update of them that has been saved is one change.
    pub history: History,
    pub lineage: Lineage,
}

/// What a collection is. Only its name and its fields ever change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schema {
    pub name: String,
    /// If it is expiring, a fixed value's width includes its deadline.
    pub shape: Shape,
    pub ordered: bool,
    /// How many leading bits of a key choose its shard; zero for all of them.
    pub prefix_bits: u16,
    pub key_type: String,
    pub value_type: String,
    /// Each value ends with a [deadline](super::deadline).
    pub expiring: bool,
    /// Empty unless they are recorded.
    pub fields: Vec<Field>,
}

/// A field of a plain struct, as [`fields!`](crate::fields) describes it. The fields of a value lie
/// end to end.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Field {
    /// Its name.
    pub name: String,
    /// Its type's [recorded name](crate::Value#the-recorded-name).
    pub type_name: String,
    /// Its size.
    pub bytes: usize,
}

impl Field {
    /// For a tool that copies a description from elsewhere.
    #[must_use]
    pub fn new(name: impl Into<String>, type_name: impl Into<String>, bytes: usize) -> Self {
        Self { name: name.into(), type_name: type_name.into(), bytes }
    }

    pub(crate) fn encoded_bytes(&self) -> usize {
        12 + self.name.len() + self.type_name.len()
    }
}

impl Schema {
    /// A map of byte strings.
    #[cfg(any(feature = "replication", test))]
    pub fn of_bytes(name: String) -> Self {
        let [key_type, value_type] = ["[u8]"; 2].map(String::from);
        let (ordered, prefix_bits, expiring, fields) = Default::default();
        let shape = Shape::Variable;
        Self { name, shape, ordered, prefix_bits, key_type, value_type, expiring, fields }
    }

    /// The oldest that can describe it.
    pub fn format(&self) -> Format {
        if self.expiring || !self.fields.is_empty() { Format::Second } else { Format::First }
    }

    /// Reads what the second format adds to it.
    fn decode_additions(&mut self, input: &mut Decoder<'_>) -> Option<()> {
        let has_room = |shape: Shape| {
            shape == Shape::Variable || usize::from(shape.widths()[1]) >= DEADLINE_BYTES
        };
        self.expiring = input.flag().filter(|&expiring| !expiring || has_room(self.shape))?;
        let mut room_bytes = FIELDS_BYTES_MAX;
        for _ in 0..input.get::<u32>()? {
            let field = Field::new(input.text()?, input.text()?, input.get::<u32>()? as usize);
            room_bytes = room_bytes.checked_sub(field.encoded_bytes())?;
            self.fields.push(field);
        }
        Some(())
    }

    /// Whether the collection is the engine's own. Callers never see it, and no copy includes it.
    pub fn is_hidden(&self) -> bool {
        self.name.starts_with(HIDDEN_PREFIX)
    }
}

impl Manifest {
    pub fn new(shard_count: u8) -> Self {
        let (collections, history, lineage) = Default::default();
        Self {
            format: Format::First,
            shard_count,
            next_collection: CollectionId(1),
            collections,
            history,
            lineage,
        }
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
        if self.format == Format::Second {
            out.put(self.format as u32);
            for (_, schema) in &self.collections {
                out.put(schema.expiring);
                out.put(schema.fields.len() as u32);
                for field in &schema.fields {
                    out.list(field.name.as_bytes());
                    out.list(field.type_name.as_bytes());
                    out.put(field.bytes as u32);
                }
            }
        }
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
                expiring: false,
                fields: Vec::new(),
            };
            collections.push((CollectionId(previous), schema));
        }
        let (history, lineage) = (History::decode(&mut input)?, Lineage::decode(&mut input)?);
        let format = if input.0.is_empty() { Format::First } else { Format::Second };
        if format == Format::Second {
            input.get::<u32>().filter(|&version| version == format as u32)?;
            collections.iter_mut().try_for_each(|(_, it)| it.decode_additions(&mut input))?;
        }
        input.finish(Self { format, shard_count, next_collection, collections, history, lineage })
    }
}
