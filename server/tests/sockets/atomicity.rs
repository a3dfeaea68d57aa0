//! No client sees a part of another's command, whichever shards its keys are on.

use std::thread;

use crate::support::*;

/// Enough that, of seven shards, nearly all own one.
const KEYS: usize = 16;

fn each_key(word: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..KEYS).map(word)).join(" ")
}

/// Runs three writers to their end, while three readers repeat `read`.
fn race(server: &Server, write: impl Fn(usize, &mut Client) + Sync, read: impl Fn(&mut Client)) {
    thread::scope(|scope| {
        let write = &write;
        let writers = [0, 1, 2].map(|writer| {
            scope.spawn(move || write(writer, &mut server.client_in(PROTOCOLS[writer])))
        });
        let mut readers = PROTOCOLS.map(|protocol| server.client_in(protocol));
        loop {
            readers.iter_mut().for_each(&read);
            if writers.iter().all(|writer| writer.is_finished()) {
                break;
            }
        }
    });
}

/// Each key has the same value, or none has one.
fn expect_whole(client: &mut Client) {
    for reply in client.pipeline(&vec![format!("MGET {}", each_key(|key| format!("k{key}"))); 4]) {
        let values = reply.items();
        assert!(values.len() == KEYS && values.iter().all(|v| *v == values[0]), "{}", show(&reply));
    }
}

#[test]
fn mget_never_sees_part_of_an_mset_an_msetnx_or_a_del() {
    for server in Server::each("") {
        let write = |writer: usize, client: &mut Client| {
            for pass in 0..400 {
                let pairs = |tag: char| each_key(|key| format!("k{key} {tag}{writer}-{pass}"));
                let commands = [
                    format!("MSET {}", pairs('a')),
                    format!("DEL {}", each_key(|key| format!("k{key}"))),
                    format!("MSETNX {}", pairs('b')),
                    format!("MSET {}", pairs('c')),
                ];
                let replies = client.pipeline(&commands[..=pass % 4]);
                assert_eq!(show(&replies[0]), "OK");
                let deleted = replies.get(1).map_or(0, Inspect::integer);
                assert!([0, KEYS as i64].contains(&deleted), "DEL found {deleted} keys");
            }
        };
        race(&server, write, expect_whole);
    }
}

#[test]
fn a_token_passed_around_by_rename_is_always_in_one_place() {
    let lap = Vec::from_iter((0..KEYS).map(|key| format!("RENAME k{key} k{}", (key + 1) % KEYS)));
    let census = [format!("EXISTS {}", each_key(|key| format!("k{key}"))), "DBSIZE".into()];
    for server in Server::each("") {
        server.client().check("SET k0 token", "OK");
        let write = |_, client: &mut Client| {
            for commands in lap.chunks(5).cycle().take(400) {
                for reply in client.pipeline(commands) {
                    assert!(["OK", "ERR no such key"].contains(&&*show(&reply)), "{reply:?}");
                }
            }
        };
        race(&server, write, |client| {
            assert_eq!(client.pipeline(&census), [Value::Integer(1), Value::Integer(1)]);
        });
    }
}

#[test]
fn a_write_that_was_answered_is_seen_by_every_other_client() {
    for server in Server::each("") {
        let mut clients = [(); 7].map(|()| server.client());
        for count in 1..1000 {
            clients[count % 7].check(&format!("SET k{} {count}", count % KEYS), "OK");
            clients[count / 7 % 7].check(&format!("GET k{}", count % KEYS), &format!("'{count}'"));
        }
    }
}
