//! Carries bytes between a shard's ring and its engine.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use super::ring::{Ending, Event};
use super::{Acceptor, Ring};
use crate::client::ConnectionId;
use crate::engine::{Engine, Orders};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Receiving {
    No,
    Yes,
    Stopping,
    /// Nothing more will come.
    Over,
}

struct Socket {
    descriptor: OwnedFd,
    receiving: Receiving,
    sending: bool,
    shut_down: bool,
}

pub(crate) struct Sockets {
    ring: Ring,
    /// By connection. One stays here for as long as the ring has a request for it.
    open: Vec<Option<Socket>>,
    acceptor: Acceptor,
}

impl Sockets {
    pub(crate) fn new(ring: Ring, acceptor: Acceptor) -> Self {
        Self { ring, open: Vec::new(), acceptor }
    }

    fn socket(&mut self, id: ConnectionId) -> &mut Socket {
        self.open[id].as_mut().expect("a socket outlives its requests")
    }

    /// Gives the engine all that the ring has completed.
    pub(crate) fn collect(&mut self, engine: &mut Engine) {
        while let Some(event) = self.ring.next_event(&mut engine.buffers) {
            match event {
                Event::Received(id, chunk) => engine.received(id, chunk),
                Event::ReceiveEnded(id, ending) => {
                    let paused = ending == Ending::Paused;
                    self.socket(id).receiving =
                        if paused { Receiving::No } else { Receiving::Over };
                    match ending {
                        Ending::Paused => engine.flag(id),
                        Ending::EndOfStream => engine.input_ended(id),
                        Ending::Failed => engine.disconnect(id),
                    }
                }
                Event::Sent { token: id, buffer, whole } => {
                    self.socket(id).sending = false;
                    engine.sent(id, buffer);
                    if !whole {
                        engine.disconnect(id);
                    }
                }
                Event::Accepted(index, socket) => self.acceptor.accepted(index, socket, engine),
                Event::AcceptEnded(index, error) => self.acceptor.ended(index, error),
            }
        }
    }

    /// Queues all that the engine wants of its sockets.
    pub(crate) fn obey(&mut self, engine: &mut Engine) {
        while let Some(arrival) = engine.next_arrival() {
            let id = engine.connect(arrival.endpoints);
            if self.open.len() <= id {
                self.open.resize_with(id + 1, || None);
            }
            let (descriptor, receiving) = (arrival.socket, Receiving::No);
            self.open[id] =
                Some(Socket { descriptor, receiving, sending: false, shut_down: false });
        }
        while let Some(orders) = engine.next_orders() {
            let id = orders.connection;
            if self.follow(orders) {
                self.open[id] = None;
                engine.forget(id);
            }
        }
    }

    /// Returns whether the socket can now be closed.
    #[inline]
    fn follow(&mut self, orders: Orders) -> bool {
        let id = orders.connection;
        let socket = self.open[id].as_mut().expect("orders end when a socket is forgotten");
        let descriptor = socket.descriptor.as_fd();
        if let Some(buffer) = orders.send {
            socket.sending = true;
            self.ring.send(id, descriptor, buffer, orders.awaited);
        }
        match (socket.receiving, orders.read && !orders.close) {
            (Receiving::No, true) => {
                socket.receiving = Receiving::Yes;
                self.ring.receive(id, descriptor);
            }
            (Receiving::Yes, false) => {
                socket.receiving = Receiving::Stopping;
                self.ring.stop_receiving(id);
            }
            _ => {}
        }
        if orders.close && socket.sending && !std::mem::replace(&mut socket.shut_down, true) {
            // This ends a send that is waiting for room.
            let _ = rustix::net::shutdown(descriptor, rustix::net::Shutdown::Both);
        }
        orders.close && !socket.sending && socket.receiving != Receiving::Stopping
    }

    /// Submits and collects without sleeping, and without a system call if there is nothing to do.
    pub(crate) fn poll(&mut self) {
        self.acceptor.resume(&mut self.ring);
        if self.ring.is_busy() {
            self.ring.submit();
        }
    }

    pub(crate) fn sleep(&mut self, timeout: Duration) {
        let timeout = timeout.min(self.acceptor.resume(&mut self.ring));
        self.ring.wait(timeout);
    }
}
