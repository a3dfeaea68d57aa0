//! Starts servers and talks to them.
//!
//! ```ignore
//! for server in Server::each("--maxclients 10") {
//!     let mut client = server.client();
//!     client.check("SET a 'two words'", "OK");
//!     client.check("MGET a b", "['two words' nil]");
//! }
//! ```

mod certificates;
mod client;
mod data;
mod declarations;
mod process;
mod script;
mod server;
mod shards;
mod value;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use certificates::Certificates;
pub use client::{Client, encode};
pub use data::{Contents, DataDir};
pub use declarations::{Argument, Declaration, Form, declarations};
pub use pinion_protocol::Protocol::{self, Resp2, Resp3, Respb};
pub use pinion_protocol::Value;
pub use process::{Process, pinion, pinion_failing};
pub use script::Script;
pub use server::{Server, free_port};
pub use shards::{spin_everywhere, spin_on};
pub use value::{Inspect, show};

/// How long anything may take. It is generous, since it only has to tell slow from stuck.
pub const DEADLINE: Duration = Duration::from_secs(60);

pub const PROTOCOLS: [Protocol; 3] = [Resp2, Resp3, Respb];

/// Runs `test` with one shard and with seven, in each protocol. It gets an empty server and a
/// client, and must leave no waiter, watch or subscription behind once its own clients are gone.
pub fn in_every_setting(flags: &str, test: impl Fn(&Server, Protocol, &mut Client)) {
    for server in Server::each(flags) {
        for protocol in PROTOCOLS {
            println!("{} shards, {protocol:?}", server.shards);
            test(&server, protocol, &mut server.client_in(protocol));
            let mut client = server.client();
            client.await_info(
                "connected_clients:1 blocked_clients:0 total_blocking_keys:0 watching_clients:0 \
                 total_watched_keys:0 pubsub_clients:0 pubsub_channels:0 pubsub_patterns:0 \
                 pubsubshard_channels:0 tracking_clients:0 tracking_total_prefixes:0",
            );
            client.script("FLUSHALL => OK\nCONFIG RESETSTAT => OK");
        }
    }
}

/// Runs `test` while so many clients each send the pipeline again and again.
pub fn under_load<T>(
    server: &Server,
    clients: usize,
    pipeline: &[impl AsRef<str> + Sync],
    test: impl FnOnce() -> T,
) -> T {
    let running = Arc::new(());
    std::thread::scope(|scope| {
        for mut client in (0..clients).map(|_| server.client()) {
            let running = Arc::downgrade(&running);
            scope.spawn(move || {
                while running.strong_count() > 0 {
                    client.pipeline(pipeline);
                }
            });
        }
        // Dropping this ends the load, also when the test fails.
        let _running = running;
        test()
    })
}

/// Waits until `holds` returns true, and fails the test at the deadline.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Splits a line as an inline command is split.
#[track_caller]
pub fn words(line: &str) -> Vec<Vec<u8>> {
    pinion_protocol::split_line(line.as_bytes()).expect("balanced quotes")
}
