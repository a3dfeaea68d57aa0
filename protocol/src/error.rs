//! Input after which a stream cannot be read any further.

use thiserror::Error;

/// A malformed frame. The stream has lost its framing, so the connection must close.
///
/// It displays as Valkey's error text, without the leading `ERR `.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[error("Protocol error: {fault}")]
pub struct ProtocolError {
    fault: Fault,
    mux: u16,
}

impl ProtocolError {
    /// The RESPB channel that the frame named; 0 in RESP.
    pub fn mux(&self) -> u16 {
        self.mux
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
pub(crate) enum Fault {
    #[error("invalid multibulk length")]
    MultibulkLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("unexpected reply type")]
    ReplyType,
    #[error("malformed value in reply")]
    ReplyValue,
    #[error("reply is nested too deeply")]
    ReplyDepth,
}

impl Fault {
    #[cold]
    pub(crate) fn on(self, mux: u16) -> ProtocolError {
        ProtocolError { fault: self, mux }
    }
}
