//! Real Valkey and Redis servers.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::installed;
use crate::support::*;

pub const VALKEY: &str = "valkey-server";
pub const REDIS: &str = "redis-server";
pub const REDIS_8_6: &str = "redis-server-8.6";
pub const REDIS_8_8: &str = "redis-server-8.8";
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

    /// Redis with RedisJSON and RedisBloom.
    pub fn start_with_modules(flags: &[&str]) -> Self {
        let path = |name| installed(&format!("peers/{name}.so"), ".ci/install-peers");
        let modules = ["rejson", "redisbloom"].map(path);
        let loads = modules.iter().flat_map(|path| ["--loadmodule", path.to_str().unwrap()]);
        Self::start_with(REDIS, &Vec::from_iter(loads.chain(flags.iter().copied())))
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
fn a_monitor_sees_what_it_would_see_in_valkey() {
    let (server, valkey) = (Server::start(4, ""), Peer::start(VALKEY));
    let commands = [
        r#"SET 'a b' "\x00\a\b\t\n\r\"'\\\x7f\xff""#,
        "SELECT 2",
        "mget a b c",
        "CONFIG GET port",
        "NOSUCH command",
        "AUTH secret",
        "MULTI",
        "INCR a",
        "EXEC",
    ];
    let lines = |mut monitor: Client, mut client: Client| {
        monitor.check("MONITOR", "OK");
        commands.iter().for_each(|command| drop(client.call(command)));
        // The time and the address differ.
        Vec::from_iter((0..commands.len() - 2).map(|_| {
            let line = monitor.read().text();
            let (origin, command) = line.split_once("] ").unwrap();
            format!("{} {command}", origin.split(' ').nth(1).unwrap())
        }))
    };
    let expected = lines(valkey.client_in(Resp2), valkey.client_in(Resp2));
    assert_eq!(lines(server.client(), server.client()), expected);
}

#[test]
fn the_operators_commands_fail_as_in_valkey() {
    let (server, valkey) = (Server::start(2, ""), Peer::start(VALKEY));
    let (mut ours, mut theirs) = (server.client(), valkey.client_in(Resp2));
    let commands = "SLOWLOG GET x,SLOWLOG GET -2,SLOWLOG GET 1 2,SLOWLOG LEN 1,SLOWLOG NO,\
        LATENCY HISTOGRAM nosuch,LATENCY NO,LATENCY HISTORY,MONITOR 1,CLIENT PAUSE x,\
        CLIENT PAUSE -1,CLIENT PAUSE 1 NO,CLIENT UNBLOCK x,CLIENT UNBLOCK 999,CLIENT UNBLOCK 999 NO,\
        CLIENT KILL nobody,CLIENT KILL ID 0,CLIENT KILL TYPE no,CLIENT KILL USER no,\
        CLIENT LIST TYPE no,CLIENT LIST ID x,CONFIG REWRITE,CONFIG RESETSTAT 1";
    let differs = |command: &str| {
        let (found, expected) = (show(&ours.call(command)), show(&theirs.call(command)));
        (found != expected).then(|| format!("{command}: {found}, not {expected}"))
    };
    assert_eq!(Vec::from_iter(commands.split(',').filter_map(differs)), [""; 0]);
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
