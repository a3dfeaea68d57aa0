//! What the model's clients send, and the replies that they insist on.

use std::collections::VecDeque;

use pinion_protocol::encode_resp;
use serde::Serialize;

use super::costs::Cost;
use super::keys::{KEY_SIZE, Keys, VALUE_SIZE, value};
use crate::Result;
use crate::units::UNCONFINED_SHA1;

const VALUE_HEADER: &[u8] = b"$256\r\n";
const _: () = assert!(VALUE_SIZE == 256);
const REPLY_BYTES_SHOWN: usize = 80;

/// What one connection sends, again and again.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    Get,
    HotGet,
    Set,
    /// A SET and a RENAME of its key, which count as one request.
    Rename,
    Script,
    Info,
}

impl Class {
    pub fn label(self) -> &'static str {
        match self {
            Self::Get | Self::HotGet => "GET",
            Self::Set => "SET",
            Self::Rename => "SET, RENAME",
            Self::Script => "EVALSHA",
            Self::Info => "INFO",
        }
    }

    pub fn op_cost(self) -> Cost {
        match self {
            Self::Get => Cost::Read,
            Self::Set => Cost::Write,
            Self::Rename => Cost::Rename,
            Self::HotGet | Self::Script | Self::Info => Cost::HotRead,
        }
    }

    /// About how long a command and its reply are together.
    pub fn wire_bytes(self) -> usize {
        const FRAMING: usize = 30;
        match self {
            Self::Get | Self::HotGet | Self::Set => FRAMING + KEY_SIZE + VALUE_SIZE,
            Self::Rename => FRAMING + (3 * KEY_SIZE + VALUE_SIZE) / 2,
            Self::Script | Self::Info => 2 * FRAMING + UNCONFINED_SHA1.len() + KEY_SIZE,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Expected {
    ValueOf(usize),
    /// The reply to a command that is only the first half of a request.
    FirstOk,
    Ok,
    Count(u64),
    Info,
}

impl Expected {
    /// What follows the reply, if `bytes` begin with the right one.
    fn strip(self, bytes: &[u8]) -> Option<&[u8]> {
        match self {
            Self::ValueOf(key) => {
                bytes.strip_prefix(VALUE_HEADER)?.strip_prefix(&value(key))?.strip_prefix(b"\r\n")
            }
            Self::FirstOk | Self::Ok => bytes.strip_prefix(b"+OK\r\n"),
            Self::Count(count) => {
                number_line(bytes, b":").filter(|&(seen, _)| seen == count).map(|(_, rest)| rest)
            }
            Self::Info => {
                let (len, rest) = number_line(bytes, b"$")?;
                let (text, rest) = rest.split_at_checked(len as usize)?;
                rest.strip_prefix(b"\r\n").filter(|_| text.starts_with(b"# Server"))
            }
        }
    }
}

fn number_line<'a>(bytes: &'a [u8], prefix: &[u8]) -> Option<(u64, &'a [u8])> {
    let bytes = bytes.strip_prefix(prefix)?;
    let (number, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\r')?);
    Some((str::from_utf8(number).ok()?.parse().ok()?, rest.strip_prefix(b"\r\n")?))
}

pub struct Client {
    pub class: Class,
    number: usize,
    random: fastrand::Rng,
    /// The key that its scripts increment, and how often they have.
    counter: usize,
    count: u64,
    expected: VecDeque<Expected>,
}

impl Client {
    pub fn new(class: Class, number: usize, keys: &Keys) -> Self {
        let mut random = fastrand::Rng::with_seed(number as u64).fork();
        let counter = keys.private(number, random.usize(..keys.shards));
        Self { class, number, random, counter, count: 0, expected: VecDeque::new() }
    }

    pub fn write_batch(&mut self, depth: usize, keys: &Keys, out: &mut Vec<u8>) {
        for _ in 0..depth {
            let expected = self.write_request(keys, out);
            self.expected.push_back(expected);
        }
    }

    fn write_request(&mut self, keys: &Keys, out: &mut Vec<u8>) -> Expected {
        let key = if self.class == Class::HotGet { 0 } else { self.random.usize(..keys.filled) };
        let mut write = |words: &[&[u8]]| encode_resp(words, out);
        match self.class {
            Class::Get | Class::HotGet => {
                write(&[b"GET", &keys.name(key)]);
                Expected::ValueOf(key)
            }
            Class::Set => {
                write(&[b"SET", &keys.name(key), &value(key)]);
                Expected::Ok
            }
            Class::Rename => {
                let source = keys.name(keys.private(self.number, self.random.usize(..keys.shards)));
                write(&[b"SET", &source, &value(key)]);
                write(&[b"RENAME", &source, &keys.name(key)]);
                self.expected.push_back(Expected::FirstOk);
                Expected::Ok
            }
            Class::Script => {
                write(&[b"EVALSHA", UNCONFINED_SHA1.as_bytes(), b"0", &keys.name(self.counter)]);
                self.count += 1;
                Expected::Count(self.count)
            }
            Class::Info => {
                write(&[b"INFO"]);
                Expected::Info
            }
        }
    }

    /// Checks whole replies. Returns how many requests they complete.
    pub fn read(&mut self, mut bytes: &[u8]) -> Result<u64> {
        let mut requests = 0;
        while !bytes.is_empty() {
            let expected = self.expected.pop_front();
            bytes = expected.and_then(|expected| expected.strip(bytes)).ok_or_else(|| {
                let shown = bytes[..bytes.len().min(REPLY_BYTES_SHOWN)].escape_ascii();
                format!("{} got a wrong reply: \"{shown}\"", self.class.label())
            })?;
            requests += u64::from(!matches!(expected, Some(Expected::FirstOk)));
        }
        Ok(requests)
    }

    pub fn is_answered(&self) -> bool {
        self.expected.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(class: Class, replies: &[u8]) -> Result<u64> {
        let keys = Keys::new(2, 4, 1);
        let mut client = Client::new(class, 0, &keys);
        client.write_batch(2, &keys, &mut Vec::new());
        client.read(replies)
    }

    #[test]
    fn only_the_right_replies_pass() {
        let reply = |key| [VALUE_HEADER, &value(key), b"\r\n"].concat();
        assert_eq!(read(Class::HotGet, &reply(0).repeat(2)), Ok(2));
        assert_eq!(read(Class::Script, b":1\r\n:2\r\n"), Ok(2));
        assert_eq!(read(Class::Rename, &b"+OK\r\n".repeat(3)), Ok(1));
        assert!(read(Class::HotGet, &reply(1)).is_err());
        assert!(read(Class::Script, b":1\r\n:1\r\n").is_err());
        assert!(read(Class::Set, &b"+OK\r\n".repeat(3)).is_err());
        assert!(read(Class::Info, b"-ERR\r\n").is_err());
    }
}
