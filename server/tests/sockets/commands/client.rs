use std::os::unix::net::UnixStream;

use super::{SHARDS, field, server};
use crate::support::{Client, Inspect, Resp2, Resp3, Respb, Server, eventually};

/// The names of the clients that pass `filter`.
fn names(client: &mut Client, filter: &str) -> String {
    let list = client.call(&format!("CLIENT LIST {filter}")).text();
    Vec::from_iter(list.lines().map(|line| field(line, "name"))).join(" ")
}

/// Clients named `a`, `b` and so on, which are spread over all shards.
fn named_clients<const COUNT: usize>(server: &Server) -> [Client; COUNT] {
    std::array::from_fn(|index| {
        let mut client = server.client();
        client.check(&format!("CLIENT SETNAME {}", char::from(b'a' + index as u8)), "OK");
        client
    })
}

#[test]
fn a_client_describes_itself() {
    server().client_in(Resp3).script(
        "CLIENT GETNAME => nil
         CLIENT SETNAME me => OK
         CLIENT SETNAME \"a\\n\" => ERR Client names cannot contain spaces, newlines or special \
             characters.
         CLIENT GETNAME => 'me'
         CLIENT SETNAME '' => OK
         CLIENT GETNAME => nil
         CLIENT SETINFO colour red => ERR Unrecognized option 'colour'
         CLIENT SETINFO Lib-Ver 'a b' => ERR Lib-Ver cannot contain spaces, newlines or special \
             characters.
         CLIENT NO-EVICT maybe => ERR syntax error
         CLIENT CAPA unheard-of => OK
         CLIENT MAINT_NOTIFICATIONS ON => ERR unknown subcommand 'MAINT_NOTIFICATIONS'. Try \
             CLIENT HELP.
         CLIENT => ERR wrong number of arguments for 'client' command
         CLIENT ID 1 => ERR wrong number of arguments for 'client|id' command",
    );
}

#[test]
fn options_are_checked_even_where_they_have_no_effect() {
    server().client_in(Resp3).script(
        "CLIENT TRACKING ON BCAST => OK
         CLIENT TRACKING OFF BCAST PREFIX a => OK
         CLIENT TRACKING OFF PREFIX => ERR syntax error
         CLIENT PAUSE 10 READ => ERR CLIENT PAUSE mode must be WRITE or ALL
         CLIENT GETREDIR => -1
         CLIENT TRACKINGINFO => {'flags': ~['off'], 'redirect': -1, 'prefixes': []}",
    );
}

#[test]
fn a_line_has_the_fields_of_redis_with_true_values() {
    let server = server();
    let mut client = server.client();
    let commands = [
        "CLIENT SETNAME me",
        "CLIENT SETINFO LIB-NAME lib",
        "CLIENT SETINFO LIB-VER 1.2",
        "CLIENT NO-TOUCH ON",
        "CLIENT NO-EVICT ON",
        "CLIENT CAPA redirect",
        "SELECT 5",
    ];
    client.pipeline(&commands);
    let line = client.call("CLIENT INFO").text();
    assert_eq!(
        Vec::from_iter(line.split(' ').map(|word| word.split_once('=').unwrap().0)).join(" "),
        "id addr laddr fd name age idle flags capa db sub psub ssub multi watch qbuf qbuf-free \
         argv-mem multi-mem rbs rbp obl oll omem tot-mem events cmd user redir resp lib-name \
         lib-ver tot-net-in tot-net-out tot-cmds shard"
    );
    let expected = format!(
        "addr={} laddr=127.0.0.1:{} name=me flags=eT capa=r db=5 cmd=client|info resp=2 \
         lib-name=lib lib-ver=1.2 tot-net-in={} tot-cmds=7",
        client.socket.local_addr().unwrap().as_socket().unwrap(),
        server.port,
        client.encode(&commands).len() + client.encode(&["CLIENT INFO"]).len(),
    );
    for (name, value) in expected.split(' ').map(|word| word.split_once('=').unwrap()) {
        assert_eq!(field(&line, name), value, "{name}");
    }
    client.check("CLIENT ID", field(&line, "id"));
    let line = server.client_in(Respb).on(513).call("CLIENT INFO").text();
    assert!(field(&line, "resp") == "3" && line.ends_with(" mux=513\n"), "{line}");
}

#[test]
fn a_socket_path_cannot_break_the_line() {
    let server = Server::start(SHARDS, r#"--unixsocket "a b\nc""#);
    let socket = UnixStream::connect(server.directory().join("a b\nc")).unwrap();
    let mut client = Client::new(socket, Resp2);
    let list = client.call("CLIENT LIST").text();
    assert_eq!((list.lines().count(), field(&list, "flags")), (1, "U"));
    assert!(field(&list, "addr").ends_with(r"a\x20b\nc:0"), "{list}");
    assert_eq!(client.call_args(&["CLIENT", "KILL", field(&list, "addr")]).text(), "OK");
}

#[test]
fn filters_choose_among_the_clients_of_all_shards() {
    let server = server();
    let [mut a, mut b, mut c] = named_clients(&server);
    b.pipeline(&["SELECT 3", "CLIENT NO-EVICT ON", "CLIENT SETINFO LIB-NAME lib"]);
    c.pipeline(&["CLIENT NO-EVICT ON", "CLIENT NO-TOUCH ON", "CLIENT SETINFO LIB-VER 2"]);
    c.check("CLIENT CAPA redirect", "OK");
    let list = a.call("CLIENT LIST").text();
    let column = |name| Vec::from_iter(list.lines().map(|line| field(line, name)));
    assert_eq!(column("shard"), ["0", "1", "2"]);
    let (ids, addresses) = (column("id"), column("addr"));
    for (filter, expected) in [
        ("TYPE normal USER default IP 127.0.0.1", "a b c"),
        ("TYPE pubsub", ""),
        ("NOT-USER default", ""),
        ("SKIPME yes", "b c"),
        (&format!("ID {} 999 ID {} TYPE normal", ids[2], ids[0]), "a c"),
        (&format!("NOT-ID {} {}", ids[0], ids[1]), "c"),
        (&format!("ADDR {}", addresses[1]), "b"),
        (&format!("LADDR 127.0.0.1:{} NOT-ADDR {}", server.port, addresses[1]), "a c"),
        ("NAME a NAME b", "b"),
        ("not-name a not-db 3", "c"),
        ("FLAGS e", "b c"),
        ("FLAGS Te", "c"),
        ("FLAGS N", "a"),
        ("NOT-CAPA r", "a b"),
        ("LIB-NAME lib", "b"),
        ("LIB-NAME ''", ""),
        ("LIB-VER 2", "c"),
        ("MAXAGE 9223372036854775807", ""),
    ] {
        assert_eq!(names(&mut a, filter), expected, "{filter}");
    }
    eventually("the others are idle", || names(&mut a, "IDLE 1") == "b c");
    assert_eq!(names(&mut a, "MAXAGE 1"), "a b c");
}

#[test]
fn list_and_kill_refuse_the_same_filters() {
    let server = server();
    let errors = "CLIENT * NAME a ID => ERR syntax error
        CLIENT * NOT-MAXAGE 1 => ERR syntax error
        CLIENT * ID 1 x => ERR syntax error
        CLIENT * SKIPME x => ERR syntax error
        CLIENT * ID 0 => ERR client-id should be greater than 0
        CLIENT * TYPE x => ERR Unknown client type 'x'
        CLIENT * USER x => ERR No such user 'x'
        CLIENT * MAXAGE x => ERR maxage is not an integer or out of range
        CLIENT * IDLE -1 => ERR idle should be greater than 0
        CLIENT * DB 99999999999 => ERR DB is not an integer or out of range
        CLIENT * NOT-DB -1 => ERR NOT-DB number should be between 0 and 15
        CLIENT * FLAGS q => ERR Unknown flags found in the provided filter: q
        CLIENT * NOT-CAPA x => ERR Unknown capa found in the NOT-CAPA filter: x";
    for subcommand in ["LIST", "KILL"] {
        server.client().script(&errors.replace('*', subcommand));
    }
}

#[test]
fn kill_closes_clients_of_any_shard_and_answers_first() {
    let server = server();
    let [mut a, mut b, c, d] = named_clients(&server);
    a.check("CLIENT KILL 127.0.0.1:1", "ERR No such client");
    let address = b.socket.local_addr().unwrap().as_socket().unwrap();
    a.check(&format!("CLIENT KILL {address}"), "OK");
    assert_eq!(names(&mut a, ""), "a c d");
    b.expect_closed();
    a.check("CLIENT KILL TYPE normal", "2");
    [c, d].iter_mut().for_each(Client::expect_closed);
    a.write(&a.encode(&["CLIENT KILL SKIPME no", "PING"]));
    assert_eq!(a.read_to_end(), b":1\r\n");
}

#[test]
fn kill_closes_single_channels() {
    let server = server();
    let mut client = server.client_in(Respb);
    for mux in 0..3 {
        client.on(mux).check(&format!("CLIENT SETNAME mux{mux}"), "OK");
    }
    client.on(1).check("CLIENT KILL NAME mux2", "1");
    assert_eq!(names(&mut client, ""), "mux0 mux1");
    client.check("CLIENT KILL SKIPME no", "2");
    client.on(0).check("CLIENT GETNAME", "ERR channel was closed by the server");
    client.on(1).check("CLIENT GETNAME", "nil");
}

#[test]
fn replies_can_be_skipped_or_turned_off() {
    let server = server();
    for protocol in [Resp2, Respb] {
        let mut client = server.client_in(protocol);
        client.check("SET n 0", "OK");
        client.check("CLIENT REPLY never", "ERR syntax error");
        let skip = "CLIENT REPLY SKIP";
        client.write(&client.encode(&[skip, "INCR n", "INCR n", skip, skip, "INCR n", "INCR n"]));
        client.write(&client.encode(&["CLIENT REPLY OFF", skip, "INCR n", "NOPE", "INFO", "PING"]));
        client.write(&client.encode(&["CLIENT REPLY ON", "GET n"]));
        ["2", "4", "OK", "'5'"].iter().for_each(|expected| client.expect(expected));
        client.write(&client.encode(&[skip, "CLIENT REPLY ON", "PING"]));
        ["OK", "PONG"].iter().for_each(|expected| client.expect(expected));
    }
}
