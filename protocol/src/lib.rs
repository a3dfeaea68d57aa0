//! Codecs for RESP2, RESP3, inline commands and RESPB, in both directions. They do no I/O.
//!
//! A server writes replies through [`Reply`]. A client writes requests with [`encode_resp`] and
//! reads replies with [`ReplyDecoder`].

mod arg;
mod cursor;
mod error;
pub mod number;
mod reply;
mod resp;

pub use arg::Arg;
pub use error::ProtocolError;
pub use reply::{Deferred, Framing, Mark, Reply, ReplyDecoder, ReplyFrame, Value};
pub use resp::encode_resp;

/// The wire format of a client's replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// The text protocol that a connection starts in.
    Resp2,
    /// The text protocol with maps, sets, doubles and pushes.
    Resp3,
    /// The binary protocol, with RESP3's types and multiplexed channels.
    Respb,
}
