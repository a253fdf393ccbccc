//! What a collection is, and checking that against what a caller takes it for.

use std::fmt;

use super::type_name::stable_type_name;
use super::{Key, Order, Value};
use crate::error::{Error, Result};
use crate::format::manifest::Schema;
use crate::format::slot::{FIXED_BYTES_MAX, KEY_BYTES_MAX, Shape};

/// Settings for [`Engine::collection`](crate::Engine::collection).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CollectionOptions {
    prefix_bits: Option<u16>,
    value_type: Option<String>,
}

impl CollectionOptions {
    /// Picks a key's shard by only its first `bits` bits, so that keys which share those share a
    /// shard. A batch on them then needs one sync, and a scan of them touches one shard.
    ///
    /// This is fixed when the collection is created. A new one uses the whole key if this is zero
    /// or not set, and an existing one is checked against it only if it is set.
    pub fn prefix_bits(self, bits: u16) -> Self {
        Self { prefix_bits: Some(bits), ..self }
    }

    /// The name to record for the value type, and to check, in place of its name in Rust: 1 to 255
    /// bytes. It keeps a collection opening when [that name changes](Value#the-recorded-name).
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
    /// use std::num::Wrapping;
    ///
    /// use pinslot::{CollectionOptions, FixedMap};
    ///
    /// engine.fixed_map::<u32, u64>("counters")?.put(&1, &5)?;
    /// let as_before = CollectionOptions::default().value_type("u64");
    /// let counters: FixedMap<u32, Wrapping<u64>> = engine.collection("counters", as_before)?;
    /// assert_eq!(counters.get(&1)?, Some(Wrapping(5)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn value_type(self, name: impl Into<String>) -> Self {
        Self { value_type: Some(name.into()), ..self }
    }

    pub(super) fn sets_routing(&self) -> bool {
        self.prefix_bits.is_some()
    }
}

/// What the store records about a collection.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct CollectionInfo {
    /// Its name: 1 to 255 bytes.
    pub name: String,
    /// Whether it is a tree rather than a map.
    pub ordered: bool,
    /// The bytes of every key and every value, or `None` if they vary.
    pub widths: Option<(usize, usize)>,
    /// The key type, as in Rust: `u64`, `[u8; 8]`, `(u32, i64)`, or `[u8]`.
    pub key_type: String,
    /// The value type's [recorded name](Value#the-recorded-name).
    pub value_type: String,
    /// See [`CollectionOptions::prefix_bits`].
    pub prefix_bits: u16,
}

impl CollectionInfo {
    /// Describes a map of byte arrays of these widths, or else of byte strings. Set the other
    /// fields to describe anything else.
    #[must_use]
    pub fn new(name: impl Into<String>, widths: Option<(usize, usize)>) -> Self {
        let (key_type, value_type) = match widths {
            Some((key, value)) => (format!("[u8; {key}]"), format!("[u8; {value}]")),
            None => ("[u8]".into(), "[u8]".into()),
        };
        Self { name: name.into(), ordered: false, widths, key_type, value_type, prefix_bits: 0 }
    }

    pub(super) fn of<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        name: &str,
        options: &CollectionOptions,
    ) -> Self {
        Self {
            name: name.into(),
            ordered: O::IS_ORDERED,
            widths: K::WIDTH.zip(V::WIDTH),
            key_type: K::type_name(),
            value_type: options.value_type.clone().unwrap_or_else(stable_type_name::<V>),
            prefix_bits: options.prefix_bits.unwrap_or(0),
        }
    }

    pub(crate) fn from_schema(schema: &Schema) -> Self {
        let Schema { name, shape, ordered, prefix_bits, key_type, value_type } = schema.clone();
        let [key_bytes, value_bytes] = shape.widths().map(usize::from);
        let widths = (shape != Shape::Variable).then_some((key_bytes, value_bytes));
        Self { name, ordered, widths, key_type, value_type, prefix_bits }
    }

    pub(crate) fn to_schema(&self) -> Result<Schema> {
        let Self { name, ordered, widths, key_type, value_type, prefix_bits } = self.clone();
        let shape = match widths {
            None => Shape::Variable,
            Some((key, value)) => Shape::fixed(key, value).ok_or_else(|| {
                Error::Invalid(format!(
                    "a fixed key takes 1 to {KEY_BYTES_MAX} bytes, and with its value at most \
                     {FIXED_BYTES_MAX}; these take {key} and {value}"
                ))
            })?,
        };
        let key_bits = 8 * widths.map_or(KEY_BYTES_MAX, |(key, _)| key);
        if usize::from(prefix_bits) > key_bits {
            return Err(Error::Invalid(format!(
                "prefix_bits is {prefix_bits}, but a key has at most {key_bits} bits"
            )));
        }
        Ok(Schema { name, shape, ordered, prefix_bits, key_type, value_type })
    }

    /// Unless `routing_matters`, any stored `prefix_bits` will do.
    pub(super) fn check_against(mut self, stored: &Schema, routing_matters: bool) -> Result<()> {
        let stored = Self::from_schema(stored);
        if !routing_matters {
            self.prefix_bits = stored.prefix_bits;
        }
        if self == stored {
            return Ok(());
        }
        Err(Error::WrongType {
            stored: stored.to_string(),
            requested: self.to_string(),
            name: self.name,
        })
    }
}

/// Its kind and types, such as `map from u64 to Order (8 + 40 bytes)`.
impl fmt::Display for CollectionInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.ordered { "tree" } else { "map" };
        write!(
            f,
            "{kind} from {} to {}",
            self.key_type.escape_debug(),
            self.value_type.escape_debug()
        )?;
        if let Some((key_bytes, value_bytes)) = self.widths {
            write!(f, " ({key_bytes} + {value_bytes} bytes)")?;
        }
        if self.prefix_bits > 0 {
            write!(f, ", routed by {} bits", self.prefix_bits)?;
        }
        Ok(())
    }
}
