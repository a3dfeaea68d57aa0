//! The client library.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use pinion_protocol::client::{Channel, Connection, Direction, Error, Options};

use crate::support::*;

const BRIEFLY: Option<Duration> = Some(Duration::from_millis(20));

fn connect(server: &Server, options: Options) -> Connection {
    options.timeout(Some(DEADLINE)).connect_tcp(("127.0.0.1", server.port)).unwrap()
}

fn with_each_connection(test: impl Fn(&Connection, &mut Channel, &mut Client)) {
    in_every_setting("", |server, protocol, client| {
        let connection = connect(server, Options::new().protocol(protocol));
        assert_eq!(connection.protocol(), protocol);
        test(&connection, &mut connection.channel().unwrap(), client);
    });
}

#[track_caller]
fn call(channel: &mut Channel, command: &str) -> String {
    show(&channel.call(&words(command)).unwrap())
}

#[test]
fn each_reply_goes_to_its_request() {
    with_each_connection(|_, channel, _| {
        channel.send(&["ECHO", "sent"]).unwrap();
        assert_eq!(call(channel, "ECHO called"), "'called'");
        assert_eq!(show(&channel.receive().unwrap()), "'sent'");
        assert!(matches!(channel.call(&["GET"]), Ok(Value::Error(_))));
        assert!(matches!(channel.receive(), Err(Error::Usage(_))));
        for command in ["", "CLIENT REPLY skip"] {
            assert!(matches!(channel.call(&words(command)), Err(Error::Usage(_))));
        }
        assert_eq!(channel.pipeline([["PING"]; 0]).unwrap(), []);
        assert_eq!(call(channel, "QUIT"), "OK");
        assert!(matches!(channel.call(&["PING"]), Err(Error::Closed)));
    });
}

#[test]
fn threads_share_a_connection_while_one_channel_is_blocked() {
    with_each_connection(|connection, blocked, client| {
        blocked.send(&["BLPOP", "jobs", "0"]).unwrap();
        thread::scope(|scope| {
            for key in ["a", "b", "c", "d"] {
                scope.spawn(move || {
                    let mut channel = connection.channel().unwrap();
                    (1..50).for_each(|n| {
                        assert_eq!(channel.call(&["INCR", key]).unwrap().integer(), n)
                    });
                });
            }
        });
        client.check("RPUSH jobs one", "1");
        assert_eq!(show(&blocked.receive().unwrap()), "['jobs' 'one']");
    });
}

#[test]
fn a_pipeline_may_be_larger_than_the_socket_buffers() {
    with_each_connection(|_, channel, _| {
        let text = "x".repeat(8000);
        let replies = channel.pipeline(vec![["ECHO", &text]; 4000]).unwrap();
        assert!(replies == vec![Value::Bulk(text.into()); 4000]);
    });
}

#[test]
fn a_late_reply_is_discarded() {
    with_each_connection(|_, channel, client| {
        channel.set_timeout(BRIEFLY);
        let pop = ["BLPOP", "jobs", "0"];
        assert!(matches!(channel.call(&pop), Err(Error::Timeout)));
        assert!(matches!(channel.pipeline([pop, pop]), Err(Error::Timeout)));
        channel.send(&pop).unwrap();
        assert!(matches!(channel.receive(), Err(Error::Timeout)));
        client.check("RPUSH jobs 1 2 3 4", "4");
        channel.set_timeout(Some(DEADLINE));
        assert_eq!(call(channel, "LLEN jobs"), "0");
        assert_eq!(channel.next_push(BRIEFLY).unwrap(), None);
    });
}

#[test]
fn a_dropped_channel_ends_and_leaves_its_successor_nothing() {
    with_each_connection(|connection, _, client| {
        for round in 0..60 {
            let mut channel = connection.channel().unwrap();
            assert_eq!(call(&mut channel, "CLIENT GETNAME"), "nil");
            assert_eq!(call(&mut channel, "CLIENT SETNAME doomed"), "OK");
            (0..round % 4 * 100).for_each(|_| channel.send(&["MGET", "a", "b", "c"]).unwrap());
            if round % 3 == 0 {
                channel.send(&["BLPOP", "jobs", "0"]).unwrap();
            }
        }
        eventually("they are closed", || !client.call("CLIENT LIST").text().contains("doomed"));
        client.await_info("blocked_clients:0");
    });
}

#[test]
fn subscriptions_work_alike_in_every_protocol() {
    with_each_connection(|_, channel, client| {
        let commands = ["SUBSCRIBE a b", "PSUBSCRIBE p*", "SUBSCRIBE c"].map(words);
        assert_eq!(
            show(&Value::Array(channel.pipeline(commands).unwrap())),
            "[>['subscribe' 'a' 1] >['psubscribe' 'p*' 3] >['subscribe' 'c' 4]]"
        );
        client.check("PUBLISH b hi", "1");
        for push in [">['subscribe' 'b' 2]", ">['message' 'b' 'hi']"] {
            assert_eq!(show(&channel.next_push(Some(DEADLINE)).unwrap().unwrap()), push);
        }
        assert!(matches!(channel.call(&["SUBSCRIBE"]), Ok(Value::Error(_))));
        assert!(call(channel, "UNSUBSCRIBE").ends_with(" 3]"));
        assert_eq!(call(channel, "UNSUBSCRIBE"), ">['unsubscribe' nil 1]");
        assert_eq!(call(channel, "RESET"), "RESET");
        assert_eq!(call(channel, "RPUSH list message a b"), "3");
        assert_eq!(call(channel, "LRANGE list 0 -1"), "['message' 'a' 'b']");
        assert_eq!(std::iter::from_fn(|| channel.next_push(BRIEFLY).unwrap()).count(), 2);
    });
}

#[test]
fn a_channel_is_set_up_or_refused() {
    let server = Server::start(1, "--max-channels 2");
    let refusal = |connection: &Connection| match connection.channel() {
        Err(Error::Refused(text)) => text,
        other => panic!("{other:?}"),
    };
    let connection = connect(&server, Options::new().login(Some("default"), "any").database(5));
    let mut channel = connection.channel().unwrap();
    assert!(channel.call(&["CLIENT", "INFO"]).unwrap().text().contains(" db=5 "));
    assert_eq!(refusal(&connection), "ERR max number of channels reached");
    let connection = connect(&server, Options::new().database(99));
    assert_eq!(refusal(&connection), "ERR DB index is out of range");
}

#[test]
fn the_tap_sees_each_frame() {
    let server = Server::start(1, "");
    let frames = Arc::new(Mutex::new(Vec::new()));
    let seen = frames.clone();
    let tap = move |way, bytes: &[u8]| seen.lock().unwrap().push((way, bytes.to_vec()));
    let mut channel = connect(&server, Options::new().tap(tap)).channel().unwrap();
    frames.lock().unwrap().clear();
    assert_eq!(call(&mut channel, "GET k"), "nil");
    let request = (Direction::Sent, b"\0\0\0\x01\0\x01k".to_vec());
    assert_eq!(*frames.lock().unwrap(), [request, (Direction::Received, b"\x80\x05\0\x01".into())]);
}

#[test]
fn a_lost_server_ends_every_wait() {
    let server = Server::start(1, "");
    let connection = connect(&server, Options::new());
    let mut channel = connection.channel().unwrap();
    channel.send(&["BLPOP", "jobs", "0"]).unwrap();
    drop(server);
    assert!(matches!(channel.receive(), Err(Error::Closed)));
    assert!(matches!(connection.channel(), Err(Error::Closed)));
}
