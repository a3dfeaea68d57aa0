//! A blocking client for all three protocols. Anything unexpected fails the test.

use std::io::{ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::time::Duration;

use pinion_protocol::{RESPB_HANDSHAKE, ReplyDecoder, encode_resp, encode_respb};
use socket2::Socket;

use super::{DEADLINE, Inspect, Protocol, Resp2, Resp3, Respb, Value, eventually, show, words};

/// A request's bytes. Only RESPB has a `mux`.
pub fn encode(protocol: Protocol, mux: u16, args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    match protocol {
        Respb => encode_respb(args, mux, &mut bytes),
        Resp2 | Resp3 => encode_resp(args, &mut bytes),
    }
    bytes
}

/// Commands are lines, split as inline commands are. Replies are spelled as [`show`] spells them.
pub struct Client {
    pub socket: Socket,
    protocol: Protocol,
    mux: u16,
    decoder: ReplyDecoder,
    input: Vec<u8>,
    /// How much of `input` has been decoded.
    consumed: usize,
    last_reply_len: usize,
}

impl Client {
    pub fn new(socket: impl Into<Socket>, protocol: Protocol) -> Self {
        let socket: Socket = socket.into();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        socket.set_write_timeout(Some(DEADLINE)).unwrap();
        if !socket.local_addr().unwrap().is_unix() {
            socket.set_tcp_nodelay(true).unwrap();
        }
        let decoder = ReplyDecoder::new(protocol);
        let mut client = Self {
            socket,
            protocol,
            mux: 0,
            decoder,
            input: Vec::new(),
            consumed: 0,
            last_reply_len: 0,
        };
        match protocol {
            Resp2 => {}
            Resp3 => assert!(matches!(client.call("HELLO 3"), Value::Map(_))),
            Respb => {
                client.write(&RESPB_HANDSHAKE);
                client.expect_bytes(&RESPB_HANDSHAKE);
            }
        }
        client
    }

    /// Writes and reads `protocol` from now on, without telling the server.
    pub fn assume(&mut self, protocol: Protocol) -> &mut Self {
        (self.protocol, self.decoder) = (protocol, ReplyDecoder::new(protocol));
        self
    }

    /// Sends on this RESPB channel from now on, and expects replies on it.
    pub fn on(&mut self, mux: u16) -> &mut Self {
        self.mux = mux;
        self
    }

    #[track_caller]
    pub fn check(&mut self, command: &str, expected: &str) {
        assert_eq!(show(&self.call(command)), expected, "{command}");
    }

    /// Checks lines of the form `command => reply`.
    #[track_caller]
    pub fn script(&mut self, lines: &str) {
        for line in lines.lines() {
            let (command, expected) = line.trim().split_once(" => ").unwrap();
            self.check(command, expected);
        }
    }

    /// Waits until each of the `name:value` words is a line of `INFO`.
    #[track_caller]
    pub fn await_info(&mut self, fields: &str) {
        eventually(fields, || {
            let info = self.call("INFO").text();
            fields.split(' ').all(|field| info.lines().any(|line| line == field))
        });
    }

    #[track_caller]
    pub fn call(&mut self, command: &str) -> Value {
        self.call_args(&words(command))
    }

    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> Value {
        self.write(&encode(self.protocol, self.mux, args));
        self.read()
    }

    /// Sends the commands in one write, and then reads a reply for each.
    #[track_caller]
    pub fn pipeline(&mut self, commands: &[impl AsRef<str>]) -> Vec<Value> {
        self.write(&self.encode(commands));
        commands.iter().map(|_| self.read()).collect()
    }

    /// Sends a command without reading its reply.
    #[track_caller]
    pub fn send(&mut self, command: &str) {
        self.write(&self.encode(&[command]));
    }

    pub fn encode(&self, commands: &[impl AsRef<str>]) -> Vec<u8> {
        let frame = |command: &str| encode(self.protocol, self.mux, &words(command));
        Vec::from_iter(commands.iter().map(|command| frame(command.as_ref()))).concat()
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).expect("the server takes the request");
    }

    #[track_caller]
    pub fn expect(&mut self, expected: &str) {
        assert_eq!(show(&self.read()), expected);
    }

    /// Expects a push with these items, which in RESP2 is an array.
    #[track_caller]
    pub fn expect_push(&mut self, items: &str) {
        self.expect(&format!("{}[{items}]", if self.protocol == Resp2 { "" } else { ">" }));
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        let (mux, value) = self.read_any();
        assert_eq!(mux, self.mux, "the channel of {}", show(&value));
        value
    }

    /// The next reply and its channel.
    #[track_caller]
    pub fn read_any(&mut self) -> (u16, Value) {
        loop {
            if let Some(frame) = self.decoder.decode(&self.input[self.consumed..]).unwrap() {
                self.consumed += frame.len;
                self.last_reply_len = frame.len;
                return (frame.mux, frame.value);
            }
            assert!(self.receive(), "the server closed the connection");
        }
    }

    /// The next reply, if it begins to arrive within `patience`.
    pub fn read_within(&mut self, patience: Duration) -> Option<Value> {
        self.has_reply_within(patience).then(|| self.read())
    }

    pub fn has_reply_within(&mut self, patience: Duration) -> bool {
        self.socket.set_read_timeout(Some(patience)).unwrap();
        let arrives = self.consumed < self.input.len()
            || self.socket.peek(&mut [MaybeUninit::uninit()]).is_ok();
        self.socket.set_read_timeout(Some(DEADLINE)).unwrap();
        arrives
    }

    /// A number in `INFO`.
    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> usize {
        let info = self.call("INFO").text();
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.expect("the field is there").parse().unwrap()
    }

    /// The bytes of the reply that has just been read.
    pub fn last_reply(&self) -> &[u8] {
        &self.input[self.consumed - self.last_reply_len..self.consumed]
    }

    #[track_caller]
    pub fn expect_bytes(&mut self, expected: &[u8]) {
        while self.input.len() - self.consumed < expected.len() && self.receive() {}
        let end = self.input.len().min(self.consumed + expected.len());
        let found = &self.input[std::mem::replace(&mut self.consumed, end)..end];
        assert_eq!(found.escape_ascii().to_string(), expected.escape_ascii().to_string());
    }

    /// Everything that the server sends until it closes the connection.
    #[track_caller]
    pub fn read_to_end(&mut self) -> Vec<u8> {
        while self.receive() {}
        std::mem::take(&mut self.input)
    }

    /// The server closes the connection, and sends nothing more before that.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        assert_eq!(self.read_to_end().escape_ascii().to_string(), "");
    }

    pub fn half_close(&self) {
        self.socket.shutdown(Shutdown::Write).unwrap();
    }

    /// Ends the connection with a TCP reset.
    pub fn vanish(self) {
        self.socket.set_linger(Some(Duration::ZERO)).unwrap();
    }

    /// Returns false once the connection is closed.
    #[track_caller]
    fn receive(&mut self) -> bool {
        self.input.drain(..std::mem::take(&mut self.consumed));
        let mut chunk = [0; 32 << 10];
        match self.socket.read(&mut chunk) {
            Ok(len) => {
                self.input.extend_from_slice(&chunk[..len]);
                len > 0
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => true,
            Err(error) if error.kind() == ErrorKind::ConnectionReset => false,
            Err(error) => panic!("no reply: {error}"),
        }
    }
}
