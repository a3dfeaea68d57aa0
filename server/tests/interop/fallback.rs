//! The client library with a server that lacks RESPB.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pinion_protocol::RESPB_HANDSHAKE;
use pinion_protocol::client::{Error, Options};

use crate::peers::{Peer, VALKEY};
use crate::support::*;

#[test]
fn valkey_stays_silent_on_the_magic_bytes() {
    let peer = Peer::start(VALKEY);
    let mut stream = UnixStream::connect(peer.socket()).unwrap();
    stream.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    stream.write_all(&RESPB_HANDSHAKE).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn the_library_falls_back_to_a_connection_for_each_channel() {
    let peer = Peer::start(VALKEY);
    peer.client_in(Resp2).check("CONFIG SET requirepass secret", "OK");
    let options = Options::new().timeout(Some(DEADLINE)).database(3);
    for (asked, agreed) in [(Respb, Resp3), (Resp2, Resp2)] {
        let open = |password: &str| {
            options.clone().protocol(asked).login(None, password).connect_unix(peer.socket())
        };
        let refusal = open("wrong").and_then(|connection| connection.channel());
        assert!(matches!(refusal, Err(Error::Refused(text)) if text.starts_with("WRONGPASS")));

        let connection = open("secret").unwrap();
        assert_eq!(connection.protocol(), agreed);
        let [mut waiter, mut other] = [(); 2].map(|()| connection.channel().unwrap());
        assert!(other.call(&["CLIENT", "INFO"]).unwrap().text().contains(" db=3 "));
        waiter.send(&["BLPOP", "jobs", "0"]).unwrap();
        other.call(&["RPUSH", "jobs", "one"]).unwrap();
        assert_eq!(show(&waiter.receive().unwrap()), "['jobs' 'one']");

        assert_eq!(show(&waiter.call(&["SUBSCRIBE", "a"]).unwrap()), ">['subscribe' 'a' 1]");
        other.call(&["PUBLISH", "a", "hi"]).unwrap();
        let message = waiter.next_push(Some(DEADLINE)).unwrap().unwrap();
        assert_eq!(show(&message), ">['message' 'a' 'hi']");
    }
}

#[test]
fn the_library_falls_back_to_resp2_without_hello() {
    let peer = Peer::start_with(VALKEY, &["--rename-command", "HELLO", ""]);
    let connection = Options::new().connect_unix(peer.socket()).unwrap();
    assert_eq!(connection.protocol(), Resp2);
    assert_eq!(show(&connection.channel().unwrap().call(&["PING"]).unwrap()), "PONG");
}
