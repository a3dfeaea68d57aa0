//! Codecs for RESP2, RESP3, inline commands and RESPB, in both directions, and a blocking [`client`]
//! built on them. The codecs do no I/O.
//!
//! A server reads requests with [`RequestDecoder`], which hands out [`Arg`]s that borrow from the
//! receive buffer, and writes replies through [`Reply`]. A client writes requests with
//! [`encode_resp`] or [`encode_respb`], and reads replies with [`ReplyDecoder`].
//!
//! Both decoders resume at any byte boundary in time linear in the input, reserve no memory for a
//! length that is only claimed, and do not panic on any input.

mod arg;
pub mod client;
mod cursor;
mod error;
#[doc(hidden)]
pub mod inspect;
pub mod number;
mod opcode;
mod reply;
mod request;
mod resp;

pub use arg::Arg;
pub use error::ProtocolError;
pub use opcode::Opcode;
pub use reply::{Deferred, Framing, Mark, Reply, ReplyDecoder, ReplyFrame, Value, respb_reply_len};
pub use request::{
    Decoded, Limits, RESPB_HANDSHAKE, Request, RequestDecoder, encode_respb, split_line,
};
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
