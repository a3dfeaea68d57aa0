//! What clients cost a server in memory while they do nothing.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::thread;

use pinion_protocol::{Protocol, RESPB_HANDSHAKE, ReplyDecoder, Value, encode_resp, encode_respb};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::compare::cases::{IdleCase, KEYS};
use crate::compare::contender::{REPLY_TIMEOUT, SETTLING};
use crate::compare::server::Server;
use crate::{Result, interrupt};

const CLIENTS: u64 = 10_000;
const COMMAND: [&str; 2] = ["EXISTS", "key"];

/// How many clients go with `keys` keys in the strings suite.
pub fn clients(keys: u64) -> u16 {
    keys.div_ceil(KEYS / CLIENTS).min(CLIENTS) as u16
}

pub fn allow_many_sockets() {
    let files = getrlimit(Resource::Nofile);
    // If this is refused, connecting says what is lacking.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
}

/// The resident growth for `count` clients that have each sent one command.
pub fn growth(server: &Server, case: &IdleCase, count: u16) -> Result<u64> {
    allow_many_sockets();
    let failed = |error| format!("cannot set up {count} {}: {error}", case.items);
    let settled = || {
        thread::sleep(SETTLING);
        server.resident_bytes()
    };
    // One client comes first, so that what any first request sets up is not counted.
    let mut sockets = vec![connect(server, case.protocol).map_err(failed)?];
    call(&sockets[0], case.protocol, 0).map_err(failed)?;
    let before = settled()?;
    for client in 1..=count {
        interrupt::check()?;
        if case.protocol != Protocol::Respb {
            sockets.push(connect(server, case.protocol).map_err(failed)?);
        }
        call(&sockets[sockets.len() - 1], case.protocol, client).map_err(failed)?;
    }
    Ok(settled()?.saturating_sub(before))
}

fn connect(server: &Server, protocol: Protocol) -> io::Result<TcpStream> {
    let mut socket = TcpStream::connect_timeout(&server.address, REPLY_TIMEOUT)?;
    socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
    if protocol == Protocol::Respb {
        socket.write_all(&RESPB_HANDSHAKE)?;
        socket.read_exact(&mut [0; RESPB_HANDSHAKE.len()])?;
    }
    Ok(socket)
}

fn call(mut socket: &TcpStream, protocol: Protocol, mux: u16) -> io::Result<()> {
    let mut request = Vec::new();
    match protocol {
        Protocol::Respb => encode_respb(&COMMAND, mux, &mut request),
        _ => encode_resp(&COMMAND, &mut request),
    }
    socket.write_all(&request)?;
    let (mut decoder, mut reply, mut len) = (ReplyDecoder::new(protocol), [0; 256], 0);
    loop {
        let read = socket.read(&mut reply[len..])?;
        len += read;
        match decoder.decode(&reply[..len]) {
            Ok(None) if read > 0 => {}
            Ok(Some(frame)) if frame.value == Value::Integer(0) => return Ok(()),
            _ => {
                let answer = reply[..len].escape_ascii();
                return Err(io::Error::other(format!("it answered \"{answer}\"")));
            }
        }
    }
}
