//! Real Valkey and Redis servers.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::installed;
use crate::support::*;

pub const VALKEY: &str = "valkey-server";
pub const REDIS: &str = "redis-server";
/// Redis 7.0 in Debian 12. `.ci/install-debian` links it.
pub const DEBIAN_REDIS: &str = "debian-redis-server";
const PEERS: [&str; 2] = [VALKEY, REDIS];

/// Listens on a Unix socket in its own directory, or in its `--dir`.
pub struct Peer {
    _process: Process,
    socket: PathBuf,
}

impl Peer {
    pub fn start(program: &str) -> Self {
        Self::start_with(program, &[])
    }

    pub fn start_with(program: &str, flags: &[&str]) -> Self {
        let mut command = Command::new(installed(&format!("peers/{program}"), ".ci/install-peers"));
        // Blocked clients time out at a tick, and SORT ALPHA follows the locale.
        command.args(["--port", "0", "--unixsocket", "s", "--save", "", "--hz", "500"]);
        command.args(flags).env("LC_ALL", "C");
        let process = Process::spawn(command);
        let dir = flags.iter().skip_while(|&&flag| flag != "--dir").nth(1);
        let socket = dir.map_or(process.directory(), Path::new).join("s");
        let peer = Self { _process: process, socket };
        eventually("the peer listens", || peer.connect().is_ok());
        peer
    }

    pub fn client_in(&self, protocol: Protocol) -> Client {
        Client::new(self.connect().unwrap(), protocol)
    }

    fn connect(&self) -> std::io::Result<UnixStream> {
        UnixStream::connect(self.socket())
    }

    pub fn socket(&self) -> PathBuf {
        self.socket.clone()
    }
}

#[test]
fn the_peers_give_the_replies_that_the_socket_tests_expect() {
    for peer in PEERS.map(Peer::start) {
        for protocol in [Resp2, Resp3] {
            Script::new(0, 0..50).run(&mut peer.client_in(protocol));
        }
    }
}

#[test]
fn a_hyperloglog_counts_the_same_after_a_move_in_either_direction() {
    let server = Server::start(4, "");
    for peer in PEERS.map(Peer::start) {
        let (mut ours, mut theirs) = (server.client(), peer.client_in(Resp2));
        // The first sizes are stored sparse, and the last dense.
        for size in [0, 1, 100, 1000, 20_000] {
            move_hyperloglog(size, &mut ours, &mut theirs);
            move_hyperloglog(size, &mut theirs, &mut ours);
        }
    }
}

fn move_hyperloglog(size: usize, from: &mut Client, to: &mut Client) {
    let add = |prefix: &str, count: usize| {
        format!("PFADD visitors{}", String::from_iter((0..count).map(|n| format!(" {prefix}{n}"))))
    };
    from.call("DEL visitors");
    from.check(&add("early", size), "1");
    // Moved before any count, so that the receiver reads the registers and not a cached figure.
    let Value::Bulk(bytes) = from.call("GET visitors") else { panic!("not a string") };
    assert_eq!(show(&to.call_args(&[&b"SET"[..], b"visitors", &bytes])), "OK");
    for more in [0, 50] {
        assert_eq!(to.call(&add("late", more)), from.call(&add("late", more)));
        let count = from.call("PFCOUNT visitors").integer();
        assert_eq!(to.call("PFCOUNT visitors").integer(), count, "{size} + {more} elements");
        assert!(count.abs_diff((size + more) as i64) <= (size + more) as u64 / 20, "{count}");
    }
}
