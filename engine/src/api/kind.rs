//! The kinds of collection, which are one type with different parameters.

use super::{Collection, sealed};

/// A hash map from any [`Key`](super::Key) to any [`Value`](super::Value).
///
/// ```
/// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
/// let emails: pinslot::Map<str, str> = engine.map("emails")?;
/// emails.put("ann", "ann@example.com")?;
/// assert_eq!(emails.get("ann")?.unwrap(), "ann@example.com");
/// # Ok::<(), pinslot::Error>(())
/// ```
pub type Map<K, V> = Collection<K, V, Unordered>;

/// A [`Map`] that can also be scanned in key order.
pub type Tree<K, V> = Collection<K, V, Ordered>;

/// A [`Map`] whose keys and values have fixed sizes. This is the fastest kind.
///
/// [`Key`](super::Key) and [`Value`](super::Value) say what those can be, and [`Collection`] has
/// the methods.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let sessions: pinslot::FixedMap<[u8; 16], u64> = engine.fixed_map("sessions")?;
/// sessions.put(b"0123456789abcdef", &7)?;
/// assert_eq!(sessions.get(b"0123456789abcdef")?, Some(7));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub type FixedMap<K, V> = Collection<K, V, Unordered>;

/// A [`FixedMap`] that can also be scanned in key order.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let readings: pinslot::FixedTree<i64, f32> = engine.fixed_tree("readings")?;
/// readings.put_many([(5, 0.5), (-5, 1.5), (0, 2.5)])?;
/// assert_eq!(readings.first()?, Some((-5, 1.5)));
/// assert_eq!(readings.range(0..).count(), 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub type FixedTree<K, V> = Collection<K, V, Ordered>;

/// A hash map with keys of 1 to 1,024 bytes and values of up to 16 MiB. Reads return
/// [`Bytes`](crate::Bytes).
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let files = engine.bytes_map("files")?;
/// files.put(b"empty.img", &vec![0; 512 << 10])?;
/// assert_eq!(files.get(b"empty.img")?.unwrap().len(), 512 << 10);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub type BytesMap = Collection<[u8], [u8], Unordered>;

/// A [`BytesMap`] that can also be scanned in key order.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let engine = pinslot::Engine::open(&dir, pinslot::Config::default())?;
/// let pages = engine.bytes_tree("pages")?;
/// pages.put(b"/docs/intro", b"Hello")?;
/// pages.put(b"/news", b"None")?;
/// let (path, text) = pages.prefix(b"/docs/").next().unwrap()?;
/// assert!(path == "/docs/intro" && text == "Hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub type BytesTree = Collection<[u8], [u8], Ordered>;

/// Whether a [`Collection`] is a map or a tree: [`Unordered`] or [`Ordered`]. This trait is sealed.
pub trait Order: sealed::Order + 'static {
    #[doc(hidden)]
    const IS_ORDERED: bool;
}

/// Marks a map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unordered {}
/// Marks a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ordered {}

impl sealed::Order for Unordered {}
impl sealed::Order for Ordered {}

impl Order for Unordered {
    const IS_ORDERED: bool = false;
}

impl Order for Ordered {
    const IS_ORDERED: bool = true;
}
