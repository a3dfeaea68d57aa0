//! The HTTP endpoint for `/metrics` and `/health`: one thread that waits for no single client.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::base::host::{Host, Nanos, SECOND, System};
use crate::shared::Shared;

/// One more visitor displaces the oldest.
const MAX_VISITORS: usize = 16;
const MAX_REQUEST: usize = 8 << 10;
const LONGEST_VISIT: Nanos = 5 * SECOND;
/// An idle shard turns once a second.
const LONGEST_SILENCE: Nanos = 5 * SECOND;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Dropping it ends the thread.
pub(crate) struct Endpoint(Option<(UnixStream, JoinHandle<()>)>);

impl Endpoint {
    pub(crate) fn start(
        address: SocketAddr,
        shared: Arc<Shared>,
        host: Arc<System>,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let (lifeline, far_end) = UnixStream::pair()?;
        let site = Site { registry: super::registry::registry(shared.clone()), shared, host };
        let thread = std::thread::Builder::new().name("metrics".into());
        Ok(Self(Some((lifeline, thread.spawn(move || site.serve(&listener, &far_end))?))))
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        if let Some((lifeline, thread)) = self.0.take() {
            drop(lifeline);
            let _ = thread.join();
        }
    }
}

struct Visitor {
    socket: TcpStream,
    deadline: Nanos,
    request: Vec<u8>,
    /// What is still to be sent, once the request is whole.
    response: Option<Vec<u8>>,
}

struct Site {
    registry: Registry,
    shared: Arc<Shared>,
    host: Arc<System>,
}

impl Site {
    fn serve(&self, listener: &TcpListener, lifeline: &UnixStream) {
        let mut visitors = VecDeque::<Visitor>::new();
        loop {
            let mut watched =
                vec![PollFd::new(lifeline, PollFlags::IN), PollFd::new(listener, PollFlags::IN)];
            watched.extend(visitors.iter().map(|visitor| {
                let event = if visitor.response.is_some() { PollFlags::OUT } else { PollFlags::IN };
                PollFd::new(&visitor.socket, event)
            }));
            let timeout = (!visitors.is_empty()).then_some(Timespec { tv_sec: 1, tv_nsec: 0 });
            if poll(&mut watched, timeout.as_ref()).is_ok() && !watched[0].revents().is_empty() {
                return;
            }
            let now = self.host.now();
            match listener.accept() {
                Ok((socket, _)) if socket.set_nonblocking(true).is_ok() => {
                    visitors.truncate(MAX_VISITORS - 1);
                    let deadline = now + LONGEST_VISIT;
                    visitors.push_front(Visitor {
                        socket,
                        deadline,
                        request: Vec::new(),
                        response: None,
                    });
                }
                // Without a free descriptor the listener stays ready, and polling it would spin.
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    std::thread::sleep(ACCEPT_PAUSE)
                }
                _ => {}
            }
            visitors.retain_mut(|visitor| {
                now < visitor.deadline
                    && self
                        .attend(visitor)
                        .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            });
        }
    }

    /// Goes on until the visit is over or the socket would block.
    fn attend(&self, visitor: &mut Visitor) -> io::Result<()> {
        let Visitor { socket, request, response, .. } = visitor;
        while response.is_none() {
            let mut chunk = [0; 2048];
            match socket.read(&mut chunk)? {
                0 => return Ok(()),
                len => request.extend_from_slice(&chunk[..len]),
            }
            if request.windows(4).any(|bytes| bytes == b"\r\n\r\n") {
                *response = Some(self.respond(request));
            } else if request.len() > MAX_REQUEST {
                *response = Some(http("431 Request Header Fields Too Large", "", true));
            }
        }
        while let Some(unsent) = response.as_mut().filter(|unsent| !unsent.is_empty()) {
            let sent = socket.write(unsent)?;
            unsent.drain(..sent);
        }
        Ok(())
    }

    fn respond(&self, request: &[u8]) -> Vec<u8> {
        let mut words = request.split(|byte| b" ?".contains(byte));
        let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let (status, body) = match path {
            _ if !matches!(method, b"GET" | b"HEAD") => ("501 Not Implemented", String::new()),
            b"/metrics" => {
                let mut text = String::new();
                encode(&mut text, &self.registry).expect("writing to a string cannot fail");
                ("200 OK", text)
            }
            b"/health" => health(&self.shared, self.host.now()),
            _ => ("404 Not Found", "try /metrics or /health\n".into()),
        };
        http(status, &body, method != b"HEAD")
    }
}

fn health(shared: &Shared, now: Nanos) -> (&'static str, String) {
    let mut turns = shared.shards.iter().map(|shard| shard.stats.last_turn.get());
    match turns.position(|turn| now.saturating_sub(turn) > LONGEST_SILENCE) {
        Some(shard) => ("503 Service Unavailable", format!("shard {shard} is stalled\n")),
        None => ("200 OK", "ok\n".into()),
    }
}

fn http(status: &str, body: &str, with_body: bool) -> Vec<u8> {
    let (len, body) = (body.len(), if with_body { body } else { "" });
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {len}\r\nConnection: close\r\n\r\n{body}"
    )
    .into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_silent_shard_makes_the_server_unhealthy() {
        let shared = Shared::new(crate::Config::default(), &[0, 0], 0);
        shared.shards[0].stats.last_turn.set(9 * SECOND);
        shared.shards[1].stats.last_turn.set(6 * SECOND);
        assert_eq!(health(&shared, 10 * SECOND).0, "200 OK");
        assert_eq!(health(&shared, 12 * SECOND).1, "shard 1 is stalled\n");
    }
}
