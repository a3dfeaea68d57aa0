//! A server of `GET` and `SET` that can be told to go wrong. It reads requests by itself, so that
//! it is a second opinion on their encoding.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;

use pinion_protocol::{Framing, Protocol, Reply};

const HANDSHAKE: [u8; 4] = [0xD3, 0xC1, 1, 0];

/// What happens in place of the reply to a `GET`.
#[derive(Clone, Copy)]
pub enum Fault {
    AnotherKeysValue,
    DamagedEnd,
    Error,
    Silence,
    HangUp,
    EndlessReply,
}

#[derive(Default)]
pub struct State {
    pub data: HashMap<Vec<u8>, Vec<u8>>,
    pub gets: u64,
    pub sets: u64,
    pub sets_with_ttl: u64,
    pub mgets: u64,
    /// The names of the commands that it has merely acknowledged.
    pub others: Vec<Vec<u8>>,
    /// What `INFO` gives as a shard's longest turn. Without it, `CONFIG` is refused too.
    pub longest_turn: Option<u64>,
    /// The fault, and the number of the `GET` that it strikes.
    pub fault: Option<(Fault, u64)>,
}

#[derive(Clone, Default)]
pub struct Mock(pub Arc<Mutex<State>>);

impl Mock {
    /// Port 0 picks a free one. Returns the port.
    pub fn listen(&self, port: u16) -> u16 {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let port = listener.local_addr().unwrap().port();
        self.accept(move || {
            let (stream, _) = listener.accept().unwrap();
            stream.set_nodelay(true).unwrap();
            stream
        });
        port
    }

    pub fn listen_unix(&self, path: &Path) {
        let listener = UnixListener::bind(path).unwrap();
        self.accept(move || listener.accept().unwrap().0);
    }

    fn accept<S: Read + Write + Send + 'static>(&self, next: impl Fn() -> S + Send + 'static) {
        let mock = self.clone();
        thread::spawn(move || {
            loop {
                let (mock, stream) = (mock.clone(), next());
                thread::spawn(move || mock.serve(BufReader::new(stream)));
            }
        });
    }

    fn serve(&self, mut stream: BufReader<impl Read + Write>) -> io::Result<()> {
        let mut protocol = Protocol::Resp2;
        if stream.fill_buf()?.first() == Some(&HANDSHAKE[0]) {
            assert_eq!(take(&mut stream, 4)?, HANDSHAKE);
            stream.get_mut().write_all(&HANDSHAKE)?;
            protocol = Protocol::Respb;
        }
        loop {
            let (mux, request) = match protocol {
                Protocol::Respb => read_binary(&mut stream)?,
                _ => (0, read_text(&mut stream)?),
            };
            if request == [&b"HELLO"[..], b"3"] {
                protocol = Protocol::Resp3;
            }
            let mut out = Vec::new();
            match self.execute(&request, Reply::new(&mut out, Framing::new(protocol, mux))) {
                Some(Fault::HangUp) => return Ok(()),
                Some(Fault::EndlessReply) => {
                    stream.get_mut().write_all(b"$500000000\r\n")?;
                    io::copy(&mut io::repeat(b'x').take(1 << 20), stream.get_mut())?;
                }
                _ => stream.get_mut().write_all(&out)?,
            }
        }
    }

    fn execute(&self, request: &[Vec<u8>], mut reply: Reply) -> Option<Fault> {
        let mut state = self.0.lock().unwrap();
        match request {
            [name, _] if name == b"HELLO" => reply.map(0),
            [name, ..] if name == b"CONFIG" && state.longest_turn.is_some() => reply.ok(),
            [name, ..]
                if matches!(&name[..], b"SAVE" | b"RPUSH" | b"LPUSH" | b"RPOP" | b"LTRIM") =>
            {
                state.others.push(name.clone());
                reply.ok();
            }
            [name, _] if name == b"INFO" => {
                let line = |turn| format!("shard0:longest_turn_cpu_usec={turn}\r\n");
                reply.bulk(state.longest_turn.map(line).unwrap_or_default().as_bytes());
            }
            [name, keys @ ..] if name == b"MGET" => {
                state.mgets += 1;
                reply.array(keys.len());
                keys.iter().for_each(|key| reply.bulk(&state.data[key]));
            }
            [name, key, value, ttl @ ..] if name == b"SET" => {
                state.sets_with_ttl += u64::from(matches!(ttl, [unit, _] if unit == b"EX"));
                state.sets += 1;
                state.data.insert(key.clone(), value.clone());
                reply.ok();
            }
            [name, key] if name == b"GET" => {
                state.gets += 1;
                let value = state.data.get(key).map(Vec::as_slice);
                match state.fault.filter(|&(_, at)| at == state.gets).map(|(fault, _)| fault) {
                    None => reply.bulk_or_null(value),
                    Some(Fault::AnotherKeysValue) => {
                        reply.bulk(state.data.iter().find(|&(other, _)| other != key).unwrap().1);
                    }
                    Some(Fault::DamagedEnd) => {
                        reply.bulk(&[value.unwrap().split_last().unwrap().1, b"!"].concat());
                    }
                    Some(Fault::Error) => reply.error(b"OOM no room"),
                    fault => return fault,
                }
            }
            _ => reply.error(b"ERR unknown command"),
        }
        None
    }
}

fn take(stream: &mut impl Read, count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    stream.read_exact(&mut bytes).map(|()| bytes)
}

fn read_text(stream: &mut impl BufRead) -> io::Result<Vec<Vec<u8>>> {
    fn length(stream: &mut impl BufRead, marker: char) -> io::Result<usize> {
        let line = stream.lines().next().ok_or(io::ErrorKind::UnexpectedEof)??;
        Ok(line.strip_prefix(marker).unwrap().parse().unwrap())
    }
    let arguments = (0..length(stream, '*')?).map(|_| {
        let length = length(stream, '$')?;
        let argument = take(stream, length)?;
        assert_eq!(take(stream, 2)?, b"\r\n");
        Ok(argument)
    });
    arguments.collect()
}

fn read_binary(stream: &mut impl Read) -> io::Result<(u16, Vec<Vec<u8>>)> {
    fn string(stream: &mut impl Read, width: usize) -> io::Result<Vec<u8>> {
        let length = take(stream, width)?.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        take(stream, length)
    }
    let header = take(stream, 4)?;
    let mux = u16::from_be_bytes([header[2], header[3]]);
    match header[..2] {
        [0, 0] => Ok((mux, vec![b"GET".to_vec(), string(stream, 2)?])),
        [0, 1] => {
            let request = vec![b"SET".to_vec(), string(stream, 2)?, string(stream, 4)?];
            assert_eq!(take(stream, 9)?, [0; 9], "flags and expiry");
            Ok((mux, request))
        }
        _ => panic!("unexpected header {header:?}"),
    }
}
