//! Streams of requests that end with a line end, as inline commands do.
#![no_main]

use pinion_protocol::RequestDecoder;
use pinion_protocol_fuzz::check_requests;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((&settings, lines)) = data.split_first_chunk() {
        check_requests(&RequestDecoder::resp(), settings, &[lines, b"\n"].concat());
    }
});
