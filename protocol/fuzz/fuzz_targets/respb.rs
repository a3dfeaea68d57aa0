//! Streams of RESPB requests, with and without the detection of their syntax.
#![no_main]

use pinion_protocol::RequestDecoder;
use pinion_protocol_fuzz::check_requests;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((&settings, stream)) = data.split_first_chunk() {
        check_requests(&RequestDecoder::respb(), settings, stream);
        if let [0..=4 | 0xD3 | 0xF0 | 0xFF, ..] = stream {
            check_requests(&RequestDecoder::default(), settings, stream);
        }
    }
});
