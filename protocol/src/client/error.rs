//! Why a request has no reply.

use std::io::{self, ErrorKind};

use crate::ProtocolError;

/// The result of a client operation.
pub type Result<T> = std::result::Result<T, Error>;

/// A failure to get a reply. An error reply is not one: it is a [`Value::Error`](crate::Value).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The socket failed.
    #[error(transparent)]
    Io(io::Error),
    /// Time ran out. The command may still run, and its reply is discarded.
    #[error("timed out waiting for the server")]
    Timeout,
    /// The server sent a malformed frame, which ends the connection.
    #[error(transparent)]
    Protocol(ProtocolError),
    /// The connection or the channel has ended.
    #[error("the connection is closed")]
    Closed,
    /// The server turned down the connection, channel, login or database, with this error text.
    #[error("{0}")]
    Refused(String),
    /// The library cannot do what was asked, for this reason. Nothing was sent.
    #[error("{0}")]
    Usage(&'static str),
}

impl Error {
    pub(super) fn refused(text: &[u8]) -> Self {
        Self::Refused(String::from_utf8_lossy(text).into())
    }

    /// Every channel of a failed connection reports its failure.
    pub(super) fn duplicate(&self) -> Self {
        match self {
            Self::Io(error) => Self::Io(io::Error::new(error.kind(), error.to_string())),
            Self::Protocol(error) => Self::Protocol(*error),
            _ => Self::Closed,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Timeout,
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Self::Closed,
            _ => Self::Io(error),
        }
    }
}
