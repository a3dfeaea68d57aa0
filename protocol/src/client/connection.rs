//! Agreeing on a protocol, and handing out channels.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::link::{Link, lock};
use super::socket::{Address, Deadline, FrameReader};
use super::{Channel, Direction, Error, Options, Result};
use crate::{Protocol, Value, encode_resp};

/// How servers say that they lack a protocol, or will not discuss one before a login.
const DECLINES: [&str; 4] = ["ERR Syntax error", "ERR unknown command", "NOPROTO", "NOAUTH"];

/// A source of [`Channel`]s to one server. Clones are cheap and share it.
///
/// It stays open until every clone and channel is dropped, and does not reconnect.
#[derive(Clone)]
pub struct Connection(Arc<Inner>);

struct Inner {
    address: Address,
    options: Options,
    /// In RESPB every channel's link. In RESP the first channel takes it.
    link: Mutex<Option<Arc<Link>>>,
}

impl Connection {
    pub(super) fn open(address: Address, options: Options) -> Result<Self> {
        let link = dial(&address, &options)?;
        let options = options.protocol(link.protocol());
        Ok(Self(Arc::new(Inner { address, options, link: Mutex::new(Some(link)) })))
    }

    /// The protocol agreed with the server.
    pub fn protocol(&self) -> Protocol {
        self.0.options.protocol
    }

    /// Opens a channel, logged in and on the database of the [`Options`].
    pub fn channel(&self) -> Result<Channel> {
        let Inner { address, options, link } = &*self.0;
        let link = match self.protocol() {
            Protocol::Respb => lock(link).clone(),
            _ => lock(link).take(),
        };
        Channel::open(link.map_or_else(|| dial(address, options), Ok)?, options)
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connection").field(&self.0.address).field(&self.0.options).finish()
    }
}

fn dial(address: &Address, options: &Options) -> Result<Arc<Link>> {
    let mut reader =
        FrameReader::new(address.connect(options.connect_timeout)?, options.tap.clone());
    let deadline = Deadline::after(options.connect_timeout);
    let mut protocol = options.protocol;
    while protocol != Protocol::Resp2 && !hello(protocol, &mut reader, options, deadline)? {
        protocol = if protocol == Protocol::Respb { Protocol::Resp3 } else { Protocol::Resp2 };
    }
    Link::start(reader, protocol, options.clone()).map(Arc::new)
}

/// Whether the server takes `protocol`. RESPB's magic bytes cannot ask that: a server without RESPB
/// reads them as the start of an inline command, and waits for the rest.
fn hello(
    protocol: Protocol,
    reader: &mut FrameReader,
    options: &Options,
    deadline: Deadline,
) -> Result<bool> {
    let mut args: Vec<&[u8]> = vec![b"HELLO", b"3"];
    if protocol == Protocol::Respb {
        args.extend([&b"PROTO"[..], b"respb"]);
    }
    if let Some(password) = &options.password {
        args.extend([b"AUTH", options.user.as_deref().unwrap_or("default").as_bytes(), password]);
    }
    let mut request = Vec::new();
    encode_resp(&args, &mut request);
    (options.tap)(Direction::Sent, &request);
    // A server that turns the connection away may close it first. Its reason can still be read.
    match reader.socket.write(&request, || false) {
        Ok(()) | Err(Error::Closed) => {}
        Err(error) => return Err(error),
    }
    match reader.read(deadline)?.value {
        Value::Error(text) if DECLINES.iter().any(|d| text.starts_with(d.as_bytes())) => Ok(false),
        Value::Error(text) => Err(Error::refused(&text)),
        _ => Ok(true),
    }
}
