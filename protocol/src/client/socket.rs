//! TCP and Unix sockets alike, and reading frames from them.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
#[cfg(unix)]
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::options::Tap;
use super::{Direction, Error, Result};
use crate::{Protocol, ReplyDecoder, ReplyFrame};

const READ_SIZE: usize = 16 * 1024;
const KEPT_CAPACITY: usize = 1024 * 1024;

#[derive(Clone, Copy)]
pub(super) struct Deadline(Option<Instant>);

impl Deadline {
    pub(super) const NEVER: Self = Self(None);

    pub(super) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout)))
    }

    pub(super) fn left(self) -> Duration {
        self.0.map_or(Duration::MAX, |end| end.saturating_duration_since(Instant::now()))
    }

    /// Sockets take no timeout of zero.
    fn for_socket(self) -> Result<Option<Duration>> {
        match self.left() {
            Duration::ZERO => Err(Error::Timeout),
            left => Ok(self.0.map(|_| left)),
        }
    }
}

#[derive(Debug)]
pub(super) enum Address {
    Tcp(Vec<SocketAddr>),
    #[cfg(unix)]
    Unix(std::path::PathBuf),
}

impl Address {
    pub(super) fn connect(&self, timeout: Option<Duration>) -> Result<Socket> {
        match self {
            Self::Tcp(addresses) => {
                let mut outcome = Err(Error::Usage("there is no address to connect to"));
                for address in addresses {
                    outcome = outcome.or_else(|_| connect_tcp(address, Deadline::after(timeout)));
                }
                outcome
            }
            #[cfg(unix)]
            Self::Unix(path) => Ok(Socket::Unix(UnixStream::connect(path)?)),
        }
    }
}

fn connect_tcp(address: &SocketAddr, deadline: Deadline) -> Result<Socket> {
    let stream = match deadline.for_socket()? {
        Some(timeout) => TcpStream::connect_timeout(address, timeout)?,
        None => TcpStream::connect(address)?,
    };
    stream.set_nodelay(true)?;
    Ok(Socket::Tcp(stream))
}

pub(super) enum Socket {
    Tcp(TcpStream),
    #[cfg(unix)]
    Unix(UnixStream),
}

macro_rules! with_stream {
    ($socket:expr, $stream:pat => $action:expr) => {
        match $socket {
            Socket::Tcp($stream) => $action,
            #[cfg(unix)]
            Socket::Unix($stream) => $action,
        }
    };
}

impl Socket {
    /// Writes all of `bytes`. Asks `keep_trying` whenever the write timeout passes with no progress.
    pub(super) fn write(&self, mut bytes: &[u8], keep_trying: impl Fn() -> bool) -> Result<()> {
        while !bytes.is_empty() {
            match with_stream!(self, stream => (&mut &*stream).write(bytes)) {
                Ok(0) => return Err(Error::Closed),
                Ok(written) => bytes = &bytes[written..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && keep_trying() => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    pub(super) fn set_write_timeout(&self, timeout: Duration) -> io::Result<()> {
        with_stream!(self, stream => stream.set_write_timeout(Some(timeout)))
    }

    pub(super) fn set_read_deadline(&self, deadline: Deadline) -> Result<()> {
        Ok(with_stream!(self, stream => stream.set_read_timeout(deadline.for_socket()?))?)
    }

    pub(super) fn shut_down(&self) {
        // It fails only if the socket is already down.
        let _ = with_stream!(self, stream => stream.shutdown(Shutdown::Both));
    }
}

pub(super) struct FrameReader {
    pub(super) socket: Arc<Socket>,
    pub(super) decoder: ReplyDecoder,
    tap: Tap,
    buffer: Vec<u8>,
    /// Where the next frame starts in `buffer`.
    start: usize,
}

impl FrameReader {
    pub(super) fn new(socket: Socket, tap: Tap) -> Self {
        let decoder = ReplyDecoder::new(Protocol::Resp3);
        Self { socket: Arc::new(socket), decoder, tap, buffer: Vec::new(), start: 0 }
    }

    pub(super) fn read(&mut self, deadline: Deadline) -> Result<ReplyFrame> {
        loop {
            let unread = &self.buffer[self.start..];
            if let Some(frame) = self.decoder.decode(unread).map_err(Error::Protocol)? {
                (self.tap)(Direction::Received, &unread[..frame.len]);
                self.start += frame.len;
                return Ok(frame);
            }
            if self.start > 0 {
                self.buffer.drain(..std::mem::take(&mut self.start));
                self.buffer.shrink_to(KEPT_CAPACITY);
            }
            if deadline.0.is_some() {
                self.socket.set_read_deadline(deadline)?;
            }
            let mut chunk = [0; READ_SIZE];
            match with_stream!(&*self.socket, stream => (&mut &*stream).read(&mut chunk)) {
                Ok(0) => return Err(Error::Closed),
                Ok(len) => self.buffer.extend_from_slice(&chunk[..len]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}
