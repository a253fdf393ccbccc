//! The fuzz targets live with the engine's tests, which run them on seeded input.

#![allow(dead_code)]

#[path = "../engine/tests/format/hostile/mod.rs"]
mod hostile;

#[path = "../engine/src"]
mod engine {
    pub mod error;
    pub mod format;
    pub mod ids;
}
use engine::{error, format, ids};

pub use self::hostile::{decode_anything, open_forgery};
