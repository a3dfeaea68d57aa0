//! `DEBUG` beside Valkey's.

use crate::peers::{Peer, VALKEY};
use crate::support::*;

const DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];

#[test]
fn digests_and_sample_replies_equal_valkeys() {
    let (valkey, pinion) = (Peer::start_with(VALKEY, &DEBUG), Server::start(3, &DEBUG.join(" ")));
    let [mut theirs, mut ours] = [valkey.client_in(Resp2), pinion.client()];
    for client in [&mut theirs, &mut ours] {
        client.fill();
        client.apply(&[
            "ZADD round 1e7 a 1e8 b -123e9 c 1e17 d 1e30 e 0 f 100000001 g",
            "XADD entries 1-1 a 1 b 2",
            "XADD entries 2-0 c 3",
            "HEXPIRE hash20 1000 FIELDS 1 field3",
            "HEXPIRE hash700 1000 FIELDS 1 field3",
            "DEBUG POPULATE 20",
            "DEBUG POPULATE 20 padded 30",
        ]);
    }
    for key in theirs.call("KEYS *").items() {
        let Value::Bulk(key) = key else { panic!("{key:?}") };
        let call = [&b"DEBUG"[..], b"DIGEST-VALUE", key];
        assert_eq!(ours.call_args(&call), theirs.call_args(&call), "{}", key.escape_ascii());
    }
    assert_eq!(ours.call("DEBUG DIGEST"), theirs.call("DEBUG DIGEST"));

    let types = "string integer double bignum null array set map attrib push verbatim true false x";
    let calls = Vec::from_iter(types.split(' ').map(|name| format!("DEBUG PROTOCOL {name}")));
    for protocol in [Resp2, Resp3] {
        let clients = [valkey.client_in(protocol), pinion.client_in(protocol)];
        let [expected, found] = clients.map(|mut client| {
            client.write(&[client.encode(&calls), client.encode(&["QUIT"])].concat());
            client.read_to_end().escape_ascii().to_string()
        });
        assert_eq!(found, expected);
    }
}
