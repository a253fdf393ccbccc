//! Every decoder of an on-disk structure, alone.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| pinslot_fuzz::decode_anything(input));
