//! What the kernel takes to receive and to send over loopback, with the peer on another core.
//!
//! These are plain system calls. The server's ring does the same work in the kernel, in batches.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;

use super::{Pair, medians, nanos_since, spin_until, whole};
use crate::Result;
use crate::model::costs::{Cost, Costs};

const CONNECTIONS: usize = 50;
/// The bytes of one request or reply, and of a pipeline of them.
const SHORT: usize = 64;
const LONG: usize = SHORT + 8 * 1024;

struct Exchange {
    connections: usize,
    request: usize,
    reply: usize,
    client_polls: bool,
}

pub fn measure(pair: Pair, costs: &mut Costs) -> Result<()> {
    let short =
        Exchange { connections: CONNECTIONS, request: SHORT, reply: SHORT, client_polls: true };
    let [receive, send, _] = short.time(pair)?;
    let [long_receive, ..] = Exchange { request: LONG, ..short }.time(pair)?;
    let [_, long_send, _] = Exchange { reply: LONG, ..short }.time(pair)?;
    let [.., round_trip] = Exchange { connections: 1, client_polls: false, ..short }.time(pair)?;
    let kilobytes = (LONG - SHORT) as f64 / 1024.0;
    costs[Cost::Receive] = whole(receive);
    costs[Cost::ReceiveKilobyte] = whole((long_receive - receive) / kilobytes);
    costs[Cost::Send] = whole(send);
    costs[Cost::SendKilobyte] = whole((long_send - send) / kilobytes);
    costs[Cost::RoundTrip] = whole(round_trip);
    Ok(())
}

impl Exchange {
    /// The server's time in a receive and in a send, and from then until the next request is in.
    fn time(&self, pair: Pair) -> Result<[f64; 3]> {
        let (servers, clients) = connect(self.connections).map_err(failure)?;
        let mut buffer = vec![0; LONG];
        let lap = || {
            let (mut receiving, mut sending, mut waiting) = (0.0, 0.0, 0.0);
            for mut socket in &servers {
                let (began, mut missing) = (Instant::now(), self.request);
                spin_until(|| {
                    let began = Instant::now();
                    if let Some(len) = read(socket, &mut buffer[..missing])? {
                        receiving += nanos_since(began);
                        missing -= len;
                    }
                    Ok(missing == 0)
                })?;
                waiting += nanos_since(began);
                let began = Instant::now();
                socket.write_all(&buffer[..self.reply]).map_err(failure)?;
                sending += nanos_since(began);
            }
            Ok([receiving, sending, waiting].map(|nanos| nanos / self.connections as f64))
        };
        pair.run(|| medians(lap), |is_over| self.ask(&clients, is_over))
    }

    /// Sends a request on each socket, and another for each whole reply.
    fn ask(&self, sockets: &[TcpStream], is_over: &AtomicBool) -> Result<()> {
        let epoll = epoll::create(CreateFlags::CLOEXEC).map_err(failure)?;
        let (mut buffer, mut missing) = (vec![0; LONG], vec![self.reply; sockets.len()]);
        for (index, mut socket) in sockets.iter().enumerate() {
            epoll::add(&epoll, socket, EventData::new_u64(index as u64), EventFlags::IN)
                .map_err(failure)?;
            socket.write_all(&buffer[..self.request]).map_err(failure)?;
        }
        let mut events = Vec::with_capacity(sockets.len());
        let patience =
            Timespec { tv_sec: 0, tv_nsec: if self.client_polls { 0 } else { 20_000_000 } };
        while !is_over.load(Relaxed) {
            match epoll::wait(&epoll, spare_capacity(&mut events), Some(&patience)) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(failure(error)),
            }
            for index in events.drain(..).map(|event| event.data.u64() as usize) {
                let (mut socket, missing) = (&sockets[index], &mut missing[index]);
                *missing -= read(socket, &mut buffer[..*missing])?.unwrap_or(0);
                if *missing == 0 {
                    *missing = self.reply;
                    socket.write_all(&buffer[..self.request]).map_err(failure)?;
                }
            }
        }
        Ok(())
    }
}

/// Both ends of each connection.
fn connect(connections: usize) -> io::Result<(Vec<TcpStream>, Vec<TcpStream>)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let ends = |_| {
        let client = TcpStream::connect(listener.local_addr()?)?;
        let (server, _) = listener.accept()?;
        for socket in [&server, &client] {
            socket.set_nodelay(true)?;
            socket.set_nonblocking(true)?;
        }
        Ok((server, client))
    };
    (0..connections).map(ends).collect()
}

fn read(mut socket: &TcpStream, buffer: &mut [u8]) -> Result<Option<usize>> {
    match socket.read(buffer) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some).map_err(failure),
    }
}

fn failure(error: impl Into<io::Error>) -> String {
    format!("cannot measure loopback sockets: {}", error.into())
}
