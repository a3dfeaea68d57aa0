//! A blocking connection to the server that keys are migrated to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use pinion_protocol::encode_resp;
use pinion_store::spec::{Error, Result};

use super::Consignment;

// The texts are Redis's.
const NO_CONNECTION: Error = Error::new("IOERR error or timeout connecting to the client");
const NOT_WRITTEN: Error = Error::new("IOERR error or timeout writing to target instance");
const NOT_READ: Error = Error::new("IOERR error or timeout reading to target instance");

const MAX_REPLY_LEN: u64 = 4096;
/// Requests go out in writes of about this many bytes.
const WRITE_LEN: usize = 64 << 10;

pub(crate) struct Destination {
    pub(crate) host: String,
    /// None if the client has given no valid one.
    pub(crate) port: Option<u16>,
    pub(crate) database: i64,
    /// The arguments of `AUTH`, if any.
    pub(crate) login: Vec<Vec<u8>>,
    /// For each step of connecting, writing and reading.
    pub(crate) timeout: Duration,
}

pub(super) struct Link {
    stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
    /// After a timeout, a late reply would be taken for that of a later request.
    is_broken: bool,
}

impl Link {
    /// Connects, logs in and selects the database.
    pub(super) fn open(destination: &Destination) -> Result<Self> {
        let stream = BufReader::new(connect(destination).ok_or(NO_CONNECTION)?);
        let mut link = Self { stream, unsent: Vec::new(), is_broken: false };
        if !destination.login.is_empty() {
            link.send(&[&[b"AUTH".to_vec()], &destination.login[..]].concat())?;
            link.read_reply()??;
        }
        link.send(&["SELECT", &destination.database.to_string()])?;
        link.read_reply()??;
        Ok(link)
    }

    /// Tells in `arrived` which parcels the server has taken, as far as it has answered.
    pub(super) fn deliver(
        &mut self,
        Consignment { parcels, gone }: &Consignment,
        replaces: bool,
        arrived: &mut Vec<bool>,
    ) -> Result {
        if std::mem::replace(&mut self.is_broken, true) {
            return Err(NOT_WRITTEN);
        }
        for parcel in parcels {
            let millis = parcel.time_to_live.to_string();
            let words: [&[u8]; _] =
                [b"RESTORE", &parcel.key, millis.as_bytes(), &parcel.payload, b"REPLACE"];
            self.send(&words[..words.len() - usize::from(!replaces)])?;
        }
        gone.iter().try_for_each(|key| self.send(&[b"DEL", &key[..]]))?;
        let mut result = Ok(());
        for _ in 0..parcels.len() + gone.len() {
            let reply = self.read_reply()?;
            arrived.push(reply.is_ok());
            result = result.and(reply);
        }
        self.is_broken = false;
        result
    }

    fn send(&mut self, words: &[impl AsRef<[u8]>]) -> Result {
        encode_resp(words, &mut self.unsent);
        if self.unsent.len() >= WRITE_LEN { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result {
        let unsent = std::mem::take(&mut self.unsent);
        self.stream.get_mut().write_all(&unsent).map_err(|_| NOT_WRITTEN)
    }

    /// The outer error is the connection's, and the inner one the server's refusal.
    fn read_reply(&mut self) -> Result<Result> {
        self.flush()?;
        let mut line = Vec::new();
        let read = self.stream.by_ref().take(MAX_REPLY_LEN).read_until(b'\n', &mut line);
        read.map_or(Err(NOT_READ), |_| judge(&line))
    }
}

/// Only a clear success counts, since a key is removed on the strength of it.
fn judge(line: &[u8]) -> Result<Result> {
    match line.strip_suffix(b"\r\n") {
        Some(b"+OK" | b":0" | b":1") => Ok(Ok(())),
        Some([b'-', text @ ..]) => {
            Ok(Err(Error::quoting("ERR Target instance replied with error: ", text, "")))
        }
        _ => Err(NOT_READ),
    }
}

fn connect(Destination { host, port, timeout, .. }: &Destination) -> Option<TcpStream> {
    let mut addresses = (host.as_str(), (*port)?).to_socket_addrs().ok()?;
    let stream = addresses.find_map(|it| TcpStream::connect_timeout(&it, *timeout).ok())?;
    stream.set_read_timeout(Some(*timeout)).ok()?;
    stream.set_write_timeout(Some(*timeout)).ok()?;
    stream.set_nodelay(true).ok()?;
    Some(stream)
}

#[test]
fn no_damaged_reply_counts_as_success() {
    for at in 0..5 {
        assert_eq!(judge(&b"+OK\r\n"[..at]), Err(NOT_READ));
        for byte in 0..=255 {
            let mut line = *b"+OK\r\n";
            line[at] = byte;
            assert_eq!(judge(&line) == Ok(Ok(())), line == *b"+OK\r\n");
        }
    }
}
