//! Prometheus's own checker, and the exporter that Redis's users run.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use crate::support::*;
use crate::{installed, output_of};

fn scrape(port: u16) -> io::Result<String> {
    let (mut socket, mut response) =
        (TcpStream::connect((Ipv4Addr::LOCALHOST, port))?, String::new());
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    socket.read_to_string(&mut response)?;
    Ok(response.split_once("\r\n\r\n").expect("a head and a body").1.into())
}

fn used_server(flags: &str) -> Server {
    let server = Server::start(3, flags);
    server.client().pipeline(&["SET a x", "GET a", "LPUSH a 1", "CLIENT ID"]);
    server
}

#[test]
fn promtool_accepts_the_metrics() {
    let (port, file) = (free_port(), tempfile::NamedTempFile::new().unwrap());
    let _server = used_server(&format!("--metrics-port {port}"));
    let metrics = scrape(port).unwrap();
    assert!(metrics.contains("pinion_errors_total{code=\"WRONGTYPE\"} 1"), "{metrics}");
    std::fs::write(&file, metrics).unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", r#""$0" check metrics <"$1""#]);
    command.arg(installed("monitors/promtool", ".ci/install-monitors")).arg(file.path());
    assert_eq!(output_of(command), "");
}

#[test]
fn the_redis_exporter_scrapes_without_an_error() {
    let (server, port) = (used_server("--slowlog-log-slower-than 0"), free_port());
    let mut command =
        Command::new(installed("monitors/prometheus-redis-exporter", ".ci/install-monitors"));
    command.arg(format!("-redis.addr=redis://127.0.0.1:{}", server.port));
    command.arg(format!("-web.listen-address=127.0.0.1:{port}"));
    let exporter = Process::spawn(command);
    eventually("the exporter listens", || scrape(port).is_ok());
    let metrics = scrape(port).unwrap();
    for line in [
        "redis_up 1",
        "redis_exporter_last_scrape_error{err=\"\"} 0",
        "redis_commands_total{cmd=\"get\"} 1",
        "redis_errors_total{err=\"WRONGTYPE\"} 1",
        "redis_db_keys{db=\"db0\"} 1",
        "redis_slowlog_length ",
    ] {
        assert!(metrics.contains(&format!("\n{line}")), "{line} is not in {metrics}");
    }
    assert!(!exporter.output().contains("level=error"), "{}", exporter.output());
}
