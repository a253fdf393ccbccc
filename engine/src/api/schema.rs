//! What a collection is, and checking that against what a caller takes it for.

use std::fmt;

use super::{Key, Order, Value};
use crate::error::{Error, Result};
use crate::format::deadline::deadline_bytes;
use crate::format::manifest::{FIELDS_BYTES_MAX, Field, Schema};
use crate::format::slot::{FIXED_BYTES_MAX, KEY_BYTES_MAX, Shape, VALUE_BYTES_MAX};

/// Settings for [`Engine::collection`](crate::Engine::collection).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CollectionOptions {
    prefix_bits: Option<u16>,
    value_type: Option<String>,
    expiring: bool,
    fields: Vec<Field>,
    must_exist: bool,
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

    /// Whether to create the collection if there is none. The default is yes.
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// use pinslot::{CollectionOptions, Error, Unordered};
    ///
    /// let existing = CollectionOptions::default().create(false);
    /// let opened = engine.collection::<u64, u64, Unordered>("balances", existing);
    /// assert!(matches!(opened, Err(Error::NoSuchCollection(_))));
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn create(self, create: bool) -> Self {
        Self { must_exist: !create, ..self }
    }

    /// Lets each entry have a deadline, which [`put_for`](crate::Collection::put_for) sets. This is fixed
    /// when the collection is created, and an existing one is checked against it only if it is set.
    ///
    /// From its deadline on, an entry is absent to every read and condition. Once that has been seen it
    /// stays so, through a restart or a clock that is set back. To that end the expiry is journalled, as
    /// durably as a write, and the first read to find it may wait for that. A store that cannot be written
    /// goes by the clock alone. The entry's space comes back in the background.
    ///
    /// Each value takes 8 more bytes, each deadline about 25 of the [index
    /// memory](crate::Config::index_bytes_max), and the store moves to [format 2](crate#compatibility).
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// use std::time::Duration;
    ///
    /// use pinslot::{CollectionOptions, FixedMap};
    ///
    /// let sessions: FixedMap<u128, u64> =
    ///     engine.collection("sessions", CollectionOptions::default().expiring())?;
    /// sessions.put_for(&0xfeed, &7, Duration::from_secs(60))?;
    /// assert!(sessions.time_left(&0xfeed)?.unwrap() <= Duration::from_secs(60));
    ///
    /// sessions.set_time_left(&0xfeed, Duration::ZERO)?;
    /// assert_eq!(sessions.get(&0xfeed)?, None);
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn expiring(self) -> Self {
        Self { expiring: true, ..self }
    }

    /// Records the fields of a plain struct, from [`fields!`](crate::fields), or checks them if they are
    /// recorded already. A field that has since moved, or has another name or type, is then
    /// [`WrongType`](Error::WrongType), and the tool shows values by their fields.
    ///
    /// Names and types may take 3 KiB together, at 12 more bytes for each field. A struct within the struct
    /// counts by its name and size. Recording moves the store to [format 2](crate#compatibility).
    ///
    /// ```
    /// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
    /// use pinslot::zerocopy::{FromBytes, Immutable, IntoBytes};
    /// use pinslot::{CollectionOptions, FixedMap, fields};
    ///
    /// #[derive(FromBytes, IntoBytes, Immutable)]
    /// # #[zerocopy(crate = "pinslot::zerocopy")]
    /// #[repr(C)]
    /// struct Account {
    ///     cents: i64,
    ///     opened: u64,
    /// }
    ///
    /// let checked = CollectionOptions::default().fields(fields!(Account { cents, opened }));
    /// let accounts: FixedMap<u32, Account> = engine.collection("accounts", checked)?;
    /// assert_eq!(accounts.info().fields[1].name, "opened");
    /// # Ok::<(), pinslot::Error>(())
    /// ```
    pub fn fields(self, fields: impl IntoIterator<Item = Field>) -> Self {
        Self { fields: fields.into_iter().collect(), ..self }
    }

    pub(super) fn may_create(&self) -> bool {
        !self.must_exist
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
    /// The key type, as in Rust: `u64`, `[u8; 8]`, `(str, i64)`, or `[u8]`.
    pub key_type: String,
    /// The value type's [recorded name](Value#the-recorded-name).
    pub value_type: String,
    /// See [`CollectionOptions::prefix_bits`].
    pub prefix_bits: u16,
    /// See [`CollectionOptions::expiring`].
    pub expiring: bool,
    /// See [`CollectionOptions::fields`]. It is empty if they are not recorded.
    pub fields: Vec<Field>,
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
        let (ordered, prefix_bits, expiring, fields) = Default::default();
        Self {
            name: name.into(),
            ordered,
            widths,
            key_type,
            value_type,
            prefix_bits,
            expiring,
            fields,
        }
    }

    pub(super) fn of<K: Key + ?Sized, V: Value + ?Sized, O: Order>(
        name: &str,
        options: &CollectionOptions,
    ) -> Result<Self> {
        let info = Self {
            name: name.into(),
            ordered: O::IS_ORDERED,
            widths: K::WIDTH.zip(V::WIDTH),
            key_type: K::key_type_name(),
            value_type: V::value_type_name(options.value_type.clone()),
            prefix_bits: options.prefix_bits.unwrap_or(0),
            expiring: options.expiring,
            fields: options.fields.clone(),
        };
        // Unlike `widths`, this is known even if keys vary. No fields fit a value that does.
        info.check_fields(Some(V::WIDTH.unwrap_or(0))).map(|()| info)
    }

    pub(crate) fn from_schema(schema: &Schema) -> Self {
        let Schema { name, shape, ordered, prefix_bits, key_type, value_type, expiring, fields } =
            schema.clone();
        let [key_bytes, value_bytes] = shape.widths().map(usize::from);
        let widths =
            (shape != Shape::Variable).then(|| (key_bytes, value_bytes - deadline_bytes(expiring)));
        Self { name, ordered, widths, key_type, value_type, prefix_bits, expiring, fields }
    }

    pub(crate) fn to_schema(&self) -> Result<Schema> {
        let Self { name, ordered, widths, key_type, value_type, prefix_bits, expiring, fields } =
            self.clone();
        let shape = match widths {
            None => Shape::Variable,
            Some((key, value)) => Shape::fixed(key, value.saturating_add(deadline_bytes(expiring)))
                .ok_or_else(|| {
                    let bytes_max = FIXED_BYTES_MAX - deadline_bytes(expiring);
                    Error::Invalid(format!(
                        "a fixed key takes 1 to {KEY_BYTES_MAX} bytes, and with its value at most \
                         {bytes_max}; these take {key} and {value}"
                    ))
                })?,
        };
        let key_bits = 8 * widths.map_or(KEY_BYTES_MAX, |(key, _)| key);
        if usize::from(prefix_bits) > key_bits {
            return Err(Error::Invalid(format!(
                "prefix_bits is {prefix_bits}, but a key has at most {key_bits} bits"
            )));
        }
        self.check_fields(widths.map(|(_, value)| value))?;
        Ok(Schema { name, shape, ordered, prefix_bits, key_type, value_type, expiring, fields })
    }

    fn check_fields(&self, width: Option<usize>) -> Result<()> {
        let encoded_bytes: usize = self.fields.iter().map(Field::encoded_bytes).sum();
        let bytes = self.fields.iter().fold(0, |sum, field| field.bytes.saturating_add(sum));
        let problem = match width {
            _ if self.fields.is_empty() => return Ok(()),
            _ if encoded_bytes > FIELDS_BYTES_MAX => format!(
                "their description takes {encoded_bytes} bytes, and the limit is {FIELDS_BYTES_MAX}"
            ),
            Some(0) => "its values are no plain struct".into(),
            Some(width) if width != bytes => {
                format!("they take {bytes} bytes, and its values {width}")
            }
            _ if bytes > VALUE_BYTES_MAX => format!("they take {bytes} bytes, which no value can"),
            _ => return Ok(()),
        };
        Err(Error::Invalid(format!(
            "these cannot be the fields of collection {:?}: {problem}",
            self.name
        )))
    }

    /// Only what it sets is checked. Unless `routing_matters`, any stored `prefix_bits` will do.
    pub(super) fn check_against(&self, stored: &Schema, routing_matters: bool) -> Result<()> {
        let (mut requested, stored) = (self.clone(), Self::from_schema(stored));
        // It may have been renamed since it was found.
        requested.name.clone_from(&stored.name);
        requested.expiring |= stored.expiring;
        if !routing_matters {
            requested.prefix_bits = stored.prefix_bits;
        }
        if requested.fields.is_empty() || stored.fields.is_empty() {
            requested.fields.clone_from(&stored.fields);
        }
        if requested == stored {
            return Ok(());
        }
        Err(Error::WrongType {
            stored: stored.to_string(),
            requested: requested.to_string(),
            name: stored.name,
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
        if !self.fields.is_empty() {
            let describe =
                |it: &Field| format!("{}: {}", it.name.escape_debug(), it.type_name.escape_debug());
            write!(f, " {{ {} }}", Vec::from_iter(self.fields.iter().map(describe)).join(", "))?;
        }
        if let Some((key_bytes, value_bytes)) = self.widths {
            write!(f, " ({key_bytes} + {value_bytes} bytes)")?;
        }
        if self.prefix_bits > 0 {
            write!(f, ", routed by {} bits", self.prefix_bits)?;
        }
        if self.expiring {
            f.write_str(", expiring")?;
        }
        Ok(())
    }
}
