//! One connection's TLS: records towards the ring, plain bytes towards the engine.

use std::io::{self, BufRead, ErrorKind, Write};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::SendFlags;
use rustls::{ServerConfig, ServerConnection};

use crate::base::buffers::Buffers;
use crate::client::ConnectionId;
use crate::engine::Engine;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// Replies are encrypted this much at a time, so that a large one is neither held twice nor
/// keeps the shard from its other clients.
const SLICE: usize = 256 << 10;

pub(super) struct Session {
    tls: ServerConnection,
    pub(super) handshake_deadline: Instant,
    /// What the engine is sending. It counts as unsent until the last of its records is out.
    replies: Vec<u8>,
    encrypted: usize,
    input_over: bool,
}

impl Session {
    pub(super) fn new(config: Arc<ServerConfig>) -> Result<Box<Self>, rustls::Error> {
        let mut tls = ServerConnection::new(config)?;
        tls.set_buffer_limit(None);
        let handshake_deadline = Instant::now() + HANDSHAKE_TIME;
        let replies = Vec::new();
        Ok(Box::new(Self { tls, handshake_deadline, replies, encrypted: 0, input_over: false }))
    }

    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        self.tls.is_handshaking() && self.handshake_deadline <= now
    }

    /// Gives the engine what the records hold.
    pub(super) fn received(&mut self, id: ConnectionId, mut records: &[u8], engine: &mut Engine) {
        while !records.is_empty() && !self.input_over {
            if let Err(error) = self.decrypt_some(id, &mut records, engine) {
                tracing::debug!("closing a TLS connection: {error}");
                self.input_over = true;
                engine.disconnect(id);
            }
        }
        // The handshake may have something to send.
        engine.flag(id);
    }

    fn decrypt_some(
        &mut self,
        id: ConnectionId,
        records: &mut &[u8],
        engine: &mut Engine,
    ) -> io::Result<()> {
        self.tls.read_tls(records)?;
        self.tls.process_new_packets().map_err(io::Error::other)?;
        loop {
            let mut reader = self.tls.reader();
            match reader.fill_buf() {
                Ok([]) => {
                    self.input_over = true;
                    engine.input_ended(id);
                    return Ok(());
                }
                Ok(plain) => {
                    let (mut chunk, len) = (engine.buffers().chunk(), plain.len());
                    Arc::make_mut(&mut chunk).extend_from_slice(plain);
                    reader.consume(len);
                    engine.received(id, chunk);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) fn queue(&mut self, replies: Vec<u8>) {
        (self.replies, self.encrypted) = (replies, 0);
    }

    /// The next bytes for the socket, which must have sent the last ones.
    pub(super) fn next_records(&mut self, buffers: &mut Buffers) -> Option<Vec<u8>> {
        let rest = &self.replies[self.encrypted..];
        if !rest.is_empty() {
            let slice = &rest[..rest.len().min(SLICE)];
            self.encrypted += self.tls.writer().write(slice).unwrap_or(0);
        }
        self.tls.wants_write().then(|| self.drain_into(buffers.output()))
    }

    fn drain_into(&mut self, mut records: Vec<u8>) -> Vec<u8> {
        while self.tls.write_tls(&mut records).is_ok_and(|written| written > 0) {}
        records
    }

    /// Whether the records that were taken last end the engine's replies.
    pub(super) fn is_finishing(&self) -> bool {
        self.encrypted > 0 && self.encrypted == self.replies.len()
    }

    pub(super) fn sent(&mut self, id: ConnectionId, records: Vec<u8>, engine: &mut Engine) {
        engine.buffers().release_output(records);
        if self.is_finishing() {
            self.encrypted = 0;
            engine.sent(id, std::mem::take(&mut self.replies));
        }
        engine.flag(id);
    }

    /// Sends `close_notify`, or the alert that says what went wrong, if the socket has room.
    pub(super) fn say_goodbye(&mut self, socket: BorrowedFd) {
        self.tls.send_close_notify();
        let records = self.drain_into(Vec::new());
        let _ = rustix::net::send(socket, &records, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
    }
}
