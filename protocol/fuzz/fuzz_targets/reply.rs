//! Streams of replies, in text and in binary.
#![no_main]

use pinion_protocol::Protocol;
use pinion_protocol_fuzz::check_replies;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [size, stream @ ..] = data {
        check_replies(Protocol::Resp3, *size, stream);
        check_replies(Protocol::Respb, *size, stream);
    }
});
