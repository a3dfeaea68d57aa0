//! A running `pinion`.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::ops::{Deref, DerefMut};
use std::process::Command;
use std::sync::{Condvar, Mutex};
use std::thread::{self, ThreadId};

use super::{Client, Process, Protocol, Resp2, eventually, pinion};

const READY: &str = "ready to accept connections";
const PORT_TAKEN: &str = "Address already in use";

/// A server on a loopback port of its own. It derefs to its [`Process`].
pub struct Server {
    process: Process,
    pub port: u16,
    pub shards: usize,
    _turn: Turn,
}

impl Server {
    /// A server with one shard and then, once that is dropped, one with seven.
    pub fn each(flags: &str) -> impl Iterator<Item = Self> {
        [1, 7].into_iter().map(move |shards| Self::start(shards, flags))
    }

    /// Returns once the server has logged that it is ready, so `flags` must not silence the log.
    pub fn start(shards: usize, flags: &str) -> Self {
        Self::start_with(shards, || pinion(flags))
    }

    /// Adds the port and the shard count to what `command` returns.
    pub fn start_with(shards: usize, command: impl Fn() -> Command) -> Self {
        let turn = Turn::wait();
        for _ in 0..10 {
            let (port, mut command) = (free_port(), command());
            command.args(["--port", &port.to_string(), "--shards", &shards.to_string()]);
            let mut process = Process::spawn(command);
            eventually("the server is ready", || {
                process.exit_status().is_some() || process.output().contains(READY)
            });
            if process.exit_status().is_none() {
                return Self { process, port, shards, _turn: turn };
            }
            assert!(process.output().contains(PORT_TAKEN), "the server did not start");
        }
        panic!("every port was taken before the server could bind it");
    }

    /// A client that has sent nothing yet.
    pub fn client(&self) -> Client {
        self.client_in(Resp2)
    }

    /// A client that has agreed on `protocol` with the server.
    pub fn client_in(&self, protocol: Protocol) -> Client {
        Client::new(TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).unwrap(), protocol)
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

/// A port that was free a moment ago.
pub fn free_port() -> u16 {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port()
}

/// Rings count against a limit on locked memory, often 8 MiB, that a user's processes share.
const MAX_SERVERS: usize = 4;

static HOLDERS: Mutex<Vec<ThreadId>> = Mutex::new(Vec::new());
static TURN_ENDED: Condvar = Condvar::new();

/// The right to run a server. A thread that has one never waits for another, which could deadlock.
struct Turn(ThreadId);

impl Turn {
    fn wait() -> Self {
        let me = thread::current().id();
        let full = |all: &mut Vec<ThreadId>| all.len() >= MAX_SERVERS && !all.contains(&me);
        TURN_ENDED.wait_while(HOLDERS.lock().unwrap(), full).unwrap().push(me);
        Self(me)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut holders = HOLDERS.lock().unwrap();
        let index = holders.iter().position(|&holder| holder == self.0).unwrap();
        holders.swap_remove(index);
        TURN_ENDED.notify_all();
    }
}
