//! The console's text, in chunks of any size.

#![no_main]

use libfuzzer_sys::fuzz_target;
use squeezy_supervisor::console_text::{MAX_BYTES, append, quote, shorten};

fuzz_target!(|input: &[u8]| {
    let Some(([size, offset], text)) = input.split_first_chunk() else {
        return;
    };
    let mut log = Vec::new();
    let chunks = text.chunks(usize::from(*size) + 1);
    let warnings: u64 = chunks.map(|chunk| append(&mut log, chunk)).sum();
    assert_eq!(warnings, append(&mut Vec::new(), text));

    // The text lies across the place where a full log is cut.
    let mut log = vec![b'x'; MAX_BYTES / 2 - usize::from(*offset) * 8];
    log.push(b'\n');
    log.extend(text);
    log.resize(MAX_BYTES + 1, b'x');
    shorten(&mut log);
    assert!(log.len() <= MAX_BYTES);

    assert!(!quote(&String::from_utf8_lossy(text)).contains(char::is_control));
});
