//! TLS with OpenSSL on the other side.

use std::process::Command;

use crate::support::*;

#[test]
fn redis_cli_connects_with_and_without_a_certificate() {
    let files = Certificates::issue();
    let identity = ["--cert", &files.path("client.crt"), "--key", &files.path("client.key")];
    for (flags, admitted) in [
        ("", [true, false]),
        ("--tls-protocols TLSv1.2", [true, false]),
        ("--tls-auth-clients optional", [true, true]),
    ] {
        let (_server, port) = files.serve(2, flags);
        let admits = |identity: &[&str]| {
            let mut command = Command::new("redis-cli");
            command.args(["--tls", "-p", &port.to_string(), "--cacert", &files.path("ca.crt")]);
            command.args(identity).arg("PING");
            let mut process = Process::spawn(command);
            process.wait().success() && process.output() == "PONG\n"
        };
        assert_eq!([admits(&identity), admits(&[])], admitted, "{flags}");
    }
}
