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

#[test]
fn connections_are_dealt_evenly() {
    let server = Server::start(7, "");
    let connect = || {
        let mut client = server.client();
        let info = client.call("CLIENT INFO").text();
        let shard = info.split_whitespace().find_map(|field| field.strip_prefix("shard="));
        (shard.unwrap().parse::<usize>().unwrap(), client)
    };
    let mut clients = Vec::from_iter((0..21).map(|_| connect()));
    for shard in 0..7 {
        assert_eq!(clients.iter().filter(|(own, _)| *own == shard).count(), 3, "shard {shard}");
    }
    let descriptors = server.descriptors();
    clients.retain(|(shard, _)| *shard != 4);
    eventually("three are closed", || server.descriptors() == descriptors - 3);
    assert_eq!([(); 3].map(|()| connect()).map(|(shard, _)| shard), [4; 3]);
}
