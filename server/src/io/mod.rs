//! Sockets, driven by one io_uring a shard.

mod acceptor;
mod buffer_ring;
mod idle;
mod listener;
mod ring;
mod sockets;
mod tls;

pub(crate) use acceptor::Acceptor;
pub use listener::ListenError;
pub(crate) use listener::{Listener, is_absent, listen};
pub(crate) use ring::{Ring, unpin_unused_buffers};
pub(crate) use sockets::Sockets;
