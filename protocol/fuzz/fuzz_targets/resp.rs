//! Streams of requests that start with a RESP array.
#![no_main]

use pinion_protocol::RequestDecoder;
use pinion_protocol_fuzz::check_requests;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((&settings, rest)) = data.split_first_chunk() {
        check_requests(&RequestDecoder::resp(), settings, &[b"*", rest].concat());
    }
});
