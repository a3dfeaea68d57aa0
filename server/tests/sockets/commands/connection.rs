use std::time::{SystemTime, UNIX_EPOCH};

use super::{entry, server};
use crate::support::{Inspect, PROTOCOLS, Resp2, Respb, Value, show};

#[test]
fn simple_commands_answer_alike_in_every_protocol() {
    let server = server();
    for protocol in PROTOCOLS {
        server.client_in(protocol).script(
            "PING => PONG
             PING hi => 'hi'
             PING a b => ERR wrong number of arguments for 'ping' command
             ECHO \"a\\r\\n\" => 'a\\r\\n'
             SET k zero => OK
             SELECT 15 => OK
             GET k => nil
             SELECT 16 => ERR DB index is out of range
             SELECT x => ERR value is not an integer or out of range
             AUTH default anything => OK
             AUTH DEFAULT x => WRONGPASS invalid username-password pair or user is disabled.
             AUTH a b c => ERR syntax error
             AUTH x => ERR AUTH <password> called without any password configured for the \
                 default user. Are you sure your configuration is correct?",
        );
    }
}

#[test]
fn time_is_the_system_clock() {
    let server = server();
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let (before, time, after) = (now(), server.client().call("TIME"), now());
    let [seconds, micros] = [0, 1].map(|index| time.items()[index].text().parse().unwrap());
    assert!((before - 1..=after + 1).contains(&seconds) && micros < 1_000_000, "{time:?}");
}

#[test]
fn hello_changes_the_protocol_from_its_own_reply_on() {
    let server = server();
    let mut client = server.client();
    let id = client.call("CLIENT ID").integer();
    client.write(&client.encode(&["GET k", "HELLO 3 AUTH default x SETNAME me", "GET k"]));
    client.expect_bytes(b"$-1\r\n");
    client.expect(&format!(
        "{{'server': 'redis', 'version': '7.4.0', 'proto': 3, 'id': {id}, \
         'mode': 'standalone', 'role': 'master', 'modules': []}}"
    ));
    client.expect_bytes(b"_\r\n");
    client.check("CLIENT GETNAME", "'me'");
    assert_eq!(entry(&client.call("HELLO"), "proto").integer(), 3);
    assert_eq!(client.call("HELLO 2").items().len(), 14);
}

#[test]
fn a_refused_hello_changes_nothing() {
    server().client().script(
        "HELLO 4 => NOPROTO unsupported protocol version
         HELLO x => ERR Protocol version is not an integer or out of range
         HELLO 3 SETNAME me AUTH default => ERR Syntax error in HELLO option 'AUTH'
         HELLO 3 PROTO json => ERR Syntax error in HELLO option 'PROTO'
         HELLO 2 SETNAME me PROTO respb => NOPROTO RESPB needs protocol version 3
         HELLO 3 SETNAME 'a b' => ERR Client names cannot contain spaces, newlines or special \
             characters.
         HELLO 3 SETNAME me PROTO respb AUTH a b => WRONGPASS invalid username-password pair or \
             user is disabled.
         CLIENT GETNAME => nil
         CONFIG GET timeout => ['timeout' '0']",
    );
}

#[test]
fn hello_starts_respb_in_mid_pipeline_and_nothing_ends_it() {
    let server = server();
    let mut client = server.client();
    let text = client.encode(&["SELECT 2", "SET k two", "HELLO 3 PROTO respb SETNAME me"]);
    let binary = client.assume(Respb).encode(&["GET k"]);
    client.assume(Resp2).write(&[text, binary].concat());
    client.expect_bytes(b"+OK\r\n+OK\r\n");
    assert!(matches!(client.read(), Value::Map(_)));
    client.assume(Respb).expect("'two'");
    client.check("CLIENT GETNAME", "'me'");
    for hello in ["HELLO", "HELLO 3", "HELLO 3 PROTO respb"] {
        assert_eq!(entry(&client.on(9).call(hello), "proto").integer(), 3);
    }
    client.script(
        "HELLO 2 => NOPROTO unsupported protocol version
         RESET => RESET
         CONFIG GET timeout => {'timeout': '0'}",
    );
    client.on(0).check("GET k", "'two'");
}

#[test]
fn reset_undoes_all_but_what_describes_the_library() {
    let server = server();
    let mut client = server.client();
    let choices = ["HELLO 3 SETNAME me", "SELECT 1", "CLIENT NO-EVICT ON", "CLIENT NO-TOUCH ON"];
    client.pipeline(&choices);
    client.check("CLIENT SETINFO LIB-NAME lib", "OK");
    client.send("CLIENT REPLY OFF");
    client.check("RESET", "RESET");
    let line = client.call("CLIENT INFO").text();
    for expected in [" name= ", " flags=N ", " db=0 ", " resp=2 ", " lib-name=lib "] {
        assert!(line.contains(expected), "{expected} in {line}");
    }
}

#[test]
fn quit_ends_a_connection_or_one_channel() {
    let server = server();
    let mut client = server.client();
    client.write(&client.encode(&["SET k 1", "QUIT", "SET k 2"]));
    assert_eq!(client.read_to_end(), b"+OK\r\n+OK\r\n");

    let mut client = server.client_in(Respb);
    client.on(1).check("SELECT 1", "OK");
    let replies = client.on(2).pipeline(&["SELECT 1", "QUIT", "GET k"]);
    assert_eq!(show(&Value::Array(replies)), "[OK OK '1']");
    client.on(1).check("GET k", "nil");
}

#[test]
fn shutdown_stops_the_server_without_a_reply() {
    let mut server = server();
    let mut client = server.client();
    client.script(
        "SHUTDOWN later => ERR syntax error
         SHUTDOWN SAVE NOSAVE => ERR syntax error
         SHUTDOWN ABORT NOW => ERR syntax error
         SHUTDOWN ABORT => ERR No shutdown in progress.",
    );
    client.write(&client.encode(&["SHUTDOWN NOSAVE NOW", "PING"]));
    client.expect_closed();
    assert!(server.wait().success());
}
