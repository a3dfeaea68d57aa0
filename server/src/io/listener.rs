//! Listening sockets.

use std::fs::Permissions;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use crate::client::Address;
use crate::config::Config;

/// Linux takes no longer idle time.
const MAX_KEEPALIVE: u64 = 32_767;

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
    /// The `tcp-keepalive` that accepted sockets inherit, which saves each four system calls.
    keepalive: u64,
}

impl Listener {
    /// Readies a socket that it has accepted. Returns the peer's address and its own, or nothing if
    /// the client has gone already.
    pub(super) fn adopt(&self, socket: &Socket, config: &Config) -> Option<(Address, Address)> {
        let Address::Tcp(bound) = self.address else {
            return Some((self.address.clone(), self.address.clone()));
        };
        let peer = socket.peer_addr().ok()?.as_socket()?;
        let local = if is_wildcard(bound) { socket.local_addr().ok()?.as_socket()? } else { bound };
        if config.tcp_keepalive != self.keepalive {
            // It fails only on a socket that is dead already.
            let _ = keep_alive(socket, config.tcp_keepalive);
        }
        Some((Address::Tcp(peer), Address::Tcp(local)))
    }
}

fn is_wildcard(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_unspecified()
}

/// A dead peer is noticed after about twice `seconds`, or with 0 never.
fn keep_alive(socket: &Socket, seconds: u64) -> io::Result<()> {
    let seconds = seconds.min(MAX_KEEPALIVE);
    if seconds == 0 {
        return socket.set_keepalive(false);
    }
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(seconds))
        .with_interval(Duration::from_secs((seconds / 3).max(1)))
        .with_retries(3);
    socket.set_tcp_keepalive(&probes)
}

pub(crate) fn listen(config: &Config) -> Result<Vec<Listener>, ListenError> {
    let backlog = i32::try_from(config.tcp_backlog).unwrap_or(i32::MAX);
    let (mut listeners, keepalive) = (Vec::new(), config.tcp_keepalive);
    let ports =
        [(config.port, false), (config.tls_port, true)].into_iter().filter(|port| port.0 != 0);
    for ((port, is_tls), bind) in ports.flat_map(|port| std::iter::repeat(port).zip(&config.bind)) {
        let address = SocketAddr::new(bind.ip, port);
        match listen_tcp(address, backlog, keepalive) {
            Ok(socket) => listeners.push(Listener {
                socket,
                address: Address::Tcp(address),
                is_tls,
                keepalive,
            }),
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
            keepalive,
        });
    }
    if listeners.is_empty() { Err(ListenError::NoAddress) } else { Ok(listeners) }
}

/// Whether an error of `bind` says that the host does not have the address.
pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

/// Without `SO_REUSEPORT`, under which a second server would silently share the port.
fn listen_tcp(address: SocketAddr, backlog: i32, keepalive: u64) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // Accepted sockets inherit these.
    socket.set_tcp_nodelay(true)?;
    keep_alive(&socket, keepalive)?;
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
