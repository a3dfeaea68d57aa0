//! Sockets, driven by one io_uring a shard.

mod acceptor;
mod buffer_ring;
mod idle;
mod listener;
mod ring;
mod sockets;
mod tls;
mod tls_setup;

pub(crate) use acceptor::Acceptor;
pub(crate) use listener::{Listener, is_absent, listen};
pub(crate) use ring::{Ring, unpin_unused_buffers};
pub(crate) use sockets::Sockets;
pub use tls_setup::{TlsError, load_tls};
