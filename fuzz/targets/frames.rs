#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    #[cfg(fuzzing)]
    pinslot::replication::decode_anything(input);
    let _ = input;
});
