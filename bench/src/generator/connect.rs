//! Opens a connection and agrees on the protocol.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use pinion_protocol::{Protocol, RESPB_HANDSHAKE, ReplyDecoder, Value, encode_resp};
use socket2::{SockAddr, Socket, Type};

use super::Setup;
use super::check::excerpt;
use crate::Result;

const LONGEST_GREETING: usize = 64 * 1024;

#[derive(Clone)]
pub enum Endpoint {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

/// Returns a non-blocking socket that is ready for requests.
pub fn open(setup: &Setup) -> Result<Socket> {
    let &Setup { ref endpoint, protocol, timeout, .. } = setup;
    let socket = connect(endpoint, timeout)
        .map_err(|error| format!("cannot connect to {endpoint}: {}", explain(&error, timeout)))?;
    negotiate(&socket, protocol, timeout).map_err(|error| {
        let name = format!("{protocol:?}").to_uppercase();
        format!("{endpoint} did not agree to {name}: {}", explain(&error, timeout))
    })?;
    if setup.tracks {
        start_tracking(&socket).map_err(|error| {
            format!("{endpoint} did not turn tracking on: {}", explain(&error, timeout))
        })?;
    }
    socket.set_nonblocking(true).map_err(|error| format!("cannot set up a socket: {error}"))?;
    Ok(socket)
}

fn connect(endpoint: &Endpoint, timeout: Duration) -> io::Result<Socket> {
    let addresses = match endpoint {
        Endpoint::Tcp { host, port } => {
            (host.as_str(), *port).to_socket_addrs()?.map(SockAddr::from).collect()
        }
        Endpoint::Unix(path) => vec![SockAddr::unix(path)?],
    };
    let mut failure = io::Error::other("the name has no address");
    for address in addresses {
        let attempt = Socket::new(address.domain(), Type::STREAM, None).and_then(|socket| {
            // On Linux this bounds `connect` too, also on a Unix socket with a full backlog.
            socket.set_write_timeout(Some(timeout))?;
            socket.set_read_timeout(Some(timeout))?;
            if !address.is_unix() {
                socket.set_tcp_nodelay(true)?;
            }
            socket.connect(&address).map(|()| socket)
        });
        match attempt {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn negotiate(mut socket: &Socket, protocol: Protocol, timeout: Duration) -> io::Result<()> {
    match protocol {
        Protocol::Resp2 => Ok(()),
        Protocol::Resp3 => {
            let mut hello = Vec::new();
            encode_resp(&["HELLO", "3"], &mut hello);
            socket.write_all(&hello)?;
            let deadline = Instant::now() + timeout;
            let mut decoder = ReplyDecoder::new(protocol);
            let (mut answer, mut piece) = (Vec::new(), [0; 1024]);
            while Instant::now() < deadline {
                match socket.read(&mut piece)? {
                    0 => return Err(ErrorKind::UnexpectedEof.into()),
                    count => answer.extend_from_slice(&piece[..count]),
                }
                match decoder.decode(&answer) {
                    Ok(None) if answer.len() < LONGEST_GREETING => {}
                    Ok(Some(frame)) if matches!(frame.value, Value::Map(_)) => return Ok(()),
                    _ => return Err(refusal(&answer)),
                }
            }
            Err(ErrorKind::WouldBlock.into())
        }
        Protocol::Respb => {
            socket.write_all(&RESPB_HANDSHAKE)?;
            let mut answer = [0; RESPB_HANDSHAKE.len()];
            socket.read_exact(&mut answer)?;
            if answer == RESPB_HANDSHAKE { Ok(()) } else { Err(refusal(&answer)) }
        }
    }
}

fn start_tracking(mut socket: &Socket) -> io::Result<()> {
    const OK: [u8; 5] = *b"+OK\r\n";
    let (mut request, mut answer) = (Vec::new(), [0; OK.len()]);
    encode_resp(&["CLIENT", "TRACKING", "ON"], &mut request);
    socket.write_all(&request)?;
    socket.read_exact(&mut answer)?;
    if answer == OK { Ok(()) } else { Err(refusal(&answer)) }
}

fn refusal(answer: &[u8]) -> io::Error {
    io::Error::other(format!("it answered \"{}\"", excerpt(answer)))
}

fn explain(error: &io::Error, timeout: Duration) -> String {
    match (error.kind(), error.raw_os_error()) {
        (ErrorKind::WouldBlock, _) | (_, Some(libc::EINPROGRESS)) => {
            format!("no answer within {timeout:?}")
        }
        (ErrorKind::UnexpectedEof, _) => "it closed the connection".to_owned(),
        _ => error.to_string(),
    }
}
