//! The fuzz targets. Each takes any bytes, and panics if the engine breaks a rule on them.

mod decoders;
pub mod forge;
mod heap;
mod mutate;
mod tape;
pub mod trial;

pub use self::decoders::decode_anything;

/// Alters a real store as `input` says, makes its checksums right again, and opens it.
pub fn open_forgery(input: &[u8]) {
    let tape = &mut tape::Tape(input);
    let mut store = forge::Forgery::new(tape.flag());
    for _ in 0..=tape.below(3) {
        mutate::mutate(&mut store, tape);
    }
    trial::works_or_is_refused(&store);
}
