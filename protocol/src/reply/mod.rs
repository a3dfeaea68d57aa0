//! Replies: the server's sink and the client's decoder.

mod body;
mod decode;
mod framing;
mod kind;
pub(crate) mod label;
mod sink;
mod token;
mod value;

pub use decode::{ReplyDecoder, ReplyFrame};
pub use framing::Framing;
pub use sink::{Deferred, Mark, Reply};
pub use token::respb_reply_len;
pub use value::Value;
