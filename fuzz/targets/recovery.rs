//! Real recovery, on a store with forged contents and right checksums.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| pinslot_fuzz::open_forgery(input));
