//! `ROLE`, `WAIT` and `WAITAOF`.

use crate::support::*;

#[test]
fn a_primary_without_replicas_answers() {
    in_every_setting("", |_, _, client| {
        client.script(
            "ROLE => ['master' 0 []]
             WAIT 0 0 => 0
             WAIT 1 5 => 0
             WAIT 1 -1 => ERR timeout is negative
             WAITAOF 0 0 0 => [0 0]
             WAITAOF 0 1 5 => [0 0]
             WAITAOF 1 0 0 => ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.
             WAITAOF 2 0 0 => ERR value is out of range, value must between 0 and 1
             EVAL \"return redis.call('wait', 1, 0)\" 0 => 0
             MULTI => OK
             WAIT 1 0 => QUEUED
             EXEC => [0]
             CONFIG SET min-replicas-to-write 1 => OK
             SET k v => NOREPLICAS Not enough good replicas to write.
             GET k => nil
             CONFIG SET min-replicas-to-write 0 => OK",
        );
        let replies = client.pipeline(&["INCR n", "WAIT 1 5", "INCR n"]);
        assert_eq!(Vec::from_iter(replies.iter().map(show)), ["1", "0", "2"]);
    });
}

#[test]
fn a_waiting_client_is_blocked_until_it_is_unblocked_or_goes() {
    in_every_setting("", |server, protocol, client| {
        let mut waiter = server.client_in(protocol);
        let id = waiter.call("CLIENT ID").integer();
        for (how, reply) in [("", "0"), ("ERROR", "UNBLOCKED client unblocked via CLIENT UNBLOCK")]
        {
            waiter.send("WAIT 1 0");
            client.await_info("blocked_clients:1");
            client.check(&format!("CLIENT UNBLOCK {id} {how}"), "1");
            waiter.expect(reply);
        }
        waiter.write(&waiter.encode(&["WAIT 1 0", "SET after 1"]));
        client.await_info("blocked_clients:1");
        drop(waiter);
        client.await_info("connected_clients:1 blocked_clients:0");
        client.check("EXISTS after", "0");
    });
}

#[test]
fn a_muted_client_gets_no_late_reply() {
    let server = Server::start(2, "");
    for command in ["WAIT 1 1", "SAVE"] {
        let mut client = server.client();
        client.write(&client.encode(&["CLIENT REPLY SKIP", command, "PING"]));
        client.expect("PONG");
    }
}

#[test]
fn waitaof_answers_once_the_writes_are_in_the_log() {
    for (shards, policy) in [(1, "no"), (4, "everysec"), (4, "always")] {
        let (directory, flags) = (DataDir::default(), format!("--appendfsync {policy}"));
        let server = directory.start(shards, &flags);
        let mut client = server.client();
        // At first the log has no base, and so holds nothing.
        let calls = ["CONFIG SET appendonly yes", "MSET a 1 b 2 c 3", "WAITAOF 1 0 0"];
        assert_eq!(show(&client.pipeline(&calls)[2]), "[1 0]");
        assert_eq!(show(&client.pipeline(&["INCR a", "WAITAOF 1 0 0"])[1]), "[1 0]");
        drop(server);
        directory.start(2, "--appendonly yes").client().check("MGET a b c", "['2' '2' '3']");
    }
}
