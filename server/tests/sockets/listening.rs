//! Where the server listens.

use std::os::unix::net::UnixStream;

use crate::support::*;

#[test]
fn tcp_and_the_unix_socket_serve_the_same_data() {
    for server in Server::each("--unixsocket s") {
        server.client().check("SET a 'two words'", "OK");
        for protocol in [Resp2, Respb] {
            let socket = UnixStream::connect(server.directory().join("s")).unwrap();
            Client::new(socket, protocol).check("MGET a b", "['two words' nil]");
        }
    }
}
