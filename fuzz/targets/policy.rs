#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| routerd_fuzzed::policy(input));
