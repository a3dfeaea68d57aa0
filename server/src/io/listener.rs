//! Listening sockets.

use std::fs::Permissions;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::client::Address;
use crate::config::Config;

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("cannot listen on {0}: {1}")]
    Address(String, io::Error),
    #[error("none of the addresses in 'bind' exists on this host")]
    NoAddress,
}

pub(crate) struct Listener {
    pub(super) socket: Socket,
    pub(crate) address: Address,
    pub(super) is_tls: bool,
}

pub(crate) fn listen(config: &Config) -> Result<Vec<Listener>, ListenError> {
    let backlog = i32::try_from(config.tcp_backlog).unwrap_or(i32::MAX);
    let mut listeners = Vec::new();
    let ports =
        [(config.port, false), (config.tls_port, true)].into_iter().filter(|port| port.0 != 0);
    for ((port, is_tls), bind) in ports.flat_map(|port| std::iter::repeat(port).zip(&config.bind)) {
        let address = SocketAddr::new(bind.ip, port);
        match listen_tcp(address, backlog) {
            Ok(socket) => {
                listeners.push(Listener { socket, address: Address::Tcp(address), is_tls })
            }
            Err(error) if bind.optional && is_absent(&error) => {
                tracing::warn!("not listening on {address}: {error}");
            }
            Err(error) => return Err(ListenError::Address(address.to_string(), error)),
        }
    }
    if let Some(path) = &config.unixsocket {
        let socket = listen_unix(path, config.unixsocketperm, backlog)
            .map_err(|error| ListenError::Address(path.display().to_string(), error))?;
        listeners.push(Listener {
            socket,
            address: Address::Unix(path.as_path().into()),
            is_tls: false,
        });
    }
    if listeners.is_empty() { Err(ListenError::NoAddress) } else { Ok(listeners) }
}

/// Whether an error of `bind` says that the host does not have the address.
pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

/// Without `SO_REUSEPORT`, under which a second server would silently share the port.
fn listen_tcp(address: SocketAddr, backlog: i32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // Accepted sockets inherit it.
    socket.set_tcp_nodelay(true)?;
    outlast_predecessor(|| socket.bind(&address.into()))?;
    socket.listen(backlog)?;
    Ok(socket)
}

fn listen_unix(path: &Path, permissions: u32, backlog: i32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    outlast_predecessor(|| {
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        if is_socket && UnixStream::connect(path).is_err_and(refused) {
            // Left by a server that is gone.
            std::fs::remove_file(path)?;
        }
        socket.bind(&SockAddr::unix(path)?)
    })?;
    if permissions != 0 {
        std::fs::set_permissions(path, Permissions::from_mode(permissions))?;
    }
    socket.listen(backlog)?;
    Ok(socket)
}

/// The kernel takes a dead server's rings apart in the background, and until then they keep its
/// listeners open. So an address counts as taken only if it stays taken for a second.
fn outlast_predecessor(bind: impl Fn() -> io::Result<()>) -> io::Result<()> {
    for _ in 0..50 {
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                sleep(Duration::from_millis(20))
            }
            result => return result,
        }
    }
    bind()
}

impl Drop for Listener {
    /// Frees the address now, although a ring may still refer to the socket.
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
