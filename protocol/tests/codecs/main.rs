//! The codecs through their public API. Random tests have fixed seeds.

mod labels;
mod manual;
mod numbers;
mod reply_decoder;
mod reply_sink;
mod resp_requests;
mod respb_requests;
mod round_trips;
mod support;
mod vectors;
