//! Input after which a stream cannot be read any further.

use thiserror::Error;

use crate::Opcode;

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
    #[error("invalid multibulk length")]
    TooManyArgs,
    #[error("invalid bulk length")]
    BulkTooLong,
    #[error("too big mbulk count string")]
    LongCountLine,
    #[error("too big bulk count string")]
    LongLengthLine,
    #[error("expected '$', got '{}'", shown(*.0))]
    ExpectedBulk(u8),
    #[error("invalid CRLF in request")]
    LineEnd,
    #[error("too big inline request")]
    LongInline,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("unknown opcode 0x{0:04X}")]
    UnknownOpcode(u16),
    #[error("unknown module command 0x{0:04X}{1:04X}")]
    UnknownModuleCode(u16, u16),
    #[error("{} has no binary form, send it in a passthrough frame", .0.name())]
    TextOnly(Opcode),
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

/// A client's byte as one line of text.
fn shown(byte: u8) -> String {
    match byte {
        b'\r' | b'\n' => " ".into(),
        b' '..=b'~' => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    }
}
