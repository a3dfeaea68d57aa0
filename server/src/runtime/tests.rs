use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, setrlimit};

use super::{Server, abort_on_panic};
use crate::config::Config;

/// Tells a copy of the test binary to be the server, and where to listen.
const CHILD_SOCKET: &str = "PINION_TEST_DOOMED_SOCKET";

static DOOMED_SHARD: AtomicUsize = AtomicUsize::new(usize::MAX);

pub(super) fn panic_if_doomed(shard: usize) {
    assert!(DOOMED_SHARD.load(Relaxed) != shard, "this shard is doomed");
}

#[test]
fn a_shard_that_panics_takes_the_process_down() {
    if let Some(socket) = std::env::var_os(CHILD_SOCKET) {
        return serve_with_a_doomed_shard(socket.into());
    }
    let directory = tempfile::tempdir().unwrap();
    let child = Command::new(std::env::current_exe().unwrap())
        .args([std::thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(CHILD_SOCKET, directory.path().join("s"))
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&child.stderr);
    assert_eq!(child.status.signal(), Some(libc::SIGABRT), "{report}");
    assert!(report.contains("'shard-1'") && report.contains("this shard is doomed"), "{report}");
}

fn serve_with_a_doomed_shard(socket: PathBuf) {
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
    abort_on_panic();
    let config = Config {
        port: 0,
        unixsocket: Some(socket),
        shards: Some(3),
        save: Default::default(),
        ..Config::default()
    };
    let _server = Server::start(config, false).unwrap();
    DOOMED_SHARD.store(1, Relaxed);
    std::thread::sleep(Duration::from_secs(60));
    std::process::exit(0);
}
