//! Carries bytes between a shard's ring and its engine.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use super::ring::{Ending, Event};
use super::tls::Session;
use super::{Acceptor, Ring};
use crate::client::ConnectionId;
use crate::engine::{Engine, Orders, Pump};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Receiving {
    No,
    Once,
    UntilStopped,
    Stopping,
    /// Nothing more will come.
    Over,
}

struct Socket {
    descriptor: OwnedFd,
    receiving: Receiving,
    sending: bool,
    shut_down: bool,
    tls: Option<Box<Session>>,
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Some(session) = &mut self.tls
            && !self.sending
        {
            session.say_goodbye(self.descriptor.as_fd());
        }
    }
}

pub(crate) struct Sockets {
    ring: Ring,
    /// By connection. One stays here for as long as the ring has a request for it.
    open: Vec<Option<Socket>>,
    acceptor: Acceptor,
    /// Recent TLS connections, each with the time by which its handshake must be over.
    handshakes: VecDeque<(Instant, ConnectionId)>,
}

impl Pump for Sockets {
    fn pump(&mut self, engine: &mut Engine) {
        self.collect(engine);
        self.obey(engine);
        self.poll();
    }
}

impl Sockets {
    pub(crate) fn new(ring: Ring, acceptor: Acceptor) -> Self {
        Self { ring, open: Vec::new(), acceptor, handshakes: VecDeque::new() }
    }

    fn socket(&mut self, id: ConnectionId) -> &mut Socket {
        self.open[id].as_mut().expect("a socket outlives its requests")
    }

    /// Gives the engine all that the ring has completed.
    pub(crate) fn collect(&mut self, engine: &mut Engine) {
        while let Some(event) = self.ring.next_event(engine.buffers()) {
            match event {
                Event::Received(id, chunk) => match &mut self.socket(id).tls {
                    None => engine.received(id, chunk),
                    Some(session) => {
                        session.received(id, &chunk, engine);
                        engine.buffers().release_chunk(chunk);
                    }
                },
                Event::Filled(id, chunk, added) => engine.received_in_place(id, chunk, added),
                Event::ReceiveEnded(id, ending) => {
                    let paused = ending == Ending::Paused;
                    self.socket(id).receiving =
                        if paused { Receiving::No } else { Receiving::Over };
                    match ending {
                        Ending::Paused => engine.flag(id),
                        Ending::EndOfStream => engine.input_ended(id),
                        Ending::Failed => {
                            engine.output_failed(id);
                            engine.input_ended(id);
                        }
                    }
                }
                Event::Sent { token: id, buffer, whole } => {
                    let socket = self.socket(id);
                    socket.sending = false;
                    match &mut socket.tls {
                        None => engine.sent(id, buffer),
                        Some(session) => session.sent(id, buffer, engine),
                    }
                    if !whole {
                        engine.output_failed(id);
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
            let tls = arrival.tls.map(Session::new).transpose().unwrap_or_else(|error| {
                tracing::warn!("cannot begin a TLS handshake: {error}");
                engine.disconnect(id);
                None
            });
            self.handshakes.extend(tls.as_ref().map(|session| (session.handshake_deadline, id)));
            self.open[id] =
                Some(Socket { descriptor, receiving, sending: false, shut_down: false, tls });
        }
        if !self.handshakes.is_empty() {
            self.drop_overdue_handshakes(engine);
        }
        while let Some(orders) = engine.next_orders() {
            let id = orders.connection;
            if self.follow(orders, engine) {
                self.open[id] = None;
                engine.forget(id);
            }
        }
        self.ring.refill(engine.buffers());
    }

    /// Even an idle shard comes by once a second.
    #[cold]
    fn drop_overdue_handshakes(&mut self, engine: &mut Engine) {
        let now = Instant::now();
        while let Some((_, id)) = self.handshakes.pop_front_if(|(deadline, _)| *deadline <= now) {
            let session = self.open[id].as_ref().and_then(|socket| socket.tls.as_ref());
            if session.is_some_and(|session| session.is_overdue(now)) {
                tracing::debug!("closing a TLS connection: its handshake took too long");
                engine.disconnect(id);
            }
        }
    }

    /// Returns whether the socket can now be closed.
    #[inline]
    fn follow(&mut self, mut orders: Orders, engine: &mut Engine) -> bool {
        let id = orders.connection;
        let socket = self.open[id].as_mut().expect("orders end when a socket is forgotten");
        let descriptor = socket.descriptor.as_fd();
        if let Some(session) = &mut socket.tls {
            match (orders.send.take(), std::mem::take(&mut orders.splices)) {
                (Some(replies), splices) if splices.len() > 0 => {
                    session.queue(Vec::from_iter(splices.pieces(&replies)).concat());
                }
                (Some(replies), _) => session.queue(replies),
                (None, _) => {}
            }
            if !socket.sending && !orders.close {
                orders.send = session.next_records(engine.buffers());
                orders.awaited |= !session.is_finishing();
            }
        }
        if let Some(buffer) = orders.send {
            socket.sending = true;
            self.ring.send(id, descriptor, buffer, orders.splices, orders.awaited);
        }
        let wanted = match orders.read && !orders.close {
            false => Receiving::No,
            true if orders.in_steps && socket.tls.is_none() => Receiving::Once,
            true => Receiving::UntilStopped,
        };
        match (socket.receiving, wanted) {
            (Receiving::No, Receiving::UntilStopped) => {
                socket.receiving = wanted;
                self.ring.receive(id, descriptor);
            }
            (Receiving::No, Receiving::Once) => {
                socket.receiving = wanted;
                match engine.lend_input(id) {
                    Some((chunk, most)) => self.ring.receive_into(id, descriptor, chunk, most),
                    None => self.ring.receive_once(id, descriptor),
                }
            }
            (Receiving::UntilStopped, Receiving::Once)
            | (Receiving::UntilStopped | Receiving::Once, Receiving::No) => {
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
