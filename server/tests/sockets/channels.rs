//! RESPB channels as full, independent clients.

use crate::support::*;

const ENDED: &str = "ERR channel was closed by the server";

fn close(from: u16, target: u16) -> Vec<u8> {
    [0xFF01, from, target].into_iter().flat_map(u16::to_be_bytes).collect()
}

fn client_count(client: &mut Client) -> usize {
    client.call("CLIENT LIST").text().lines().count()
}

#[test]
fn each_channel_has_its_own_state_and_line() {
    for server in Server::each("") {
        let mut client = server.client_in(Respb);
        client
            .on(1)
            .script("CLIENT SETNAME one => OK\nSELECT 1 => OK\nMULTI => OK\nSET a 1 => QUEUED");
        client.on(2).script("WATCH a => OK\nCLIENT GETNAME => nil");
        client.on(3).call("SUBSCRIBE news");
        client.on(4).send("BLPOP list other 0");
        server.client().await_info("blocked_clients:1");
        let list = client.on(5).call("CLIENT LIST").text().to_string();
        for (mux, sign) in [(1, "multi=1"), (2, "watch=1"), (3, " sub=1"), (4, "flags=b")] {
            let line = list.lines().find(|line| line.ends_with(&format!(" mux={mux}"))).unwrap();
            assert!(line.contains(sign), "{line}");
        }
        client.on(1).check("EXEC", "[OK]");
        client.on(2).script("MULTI => OK\nGET a => QUEUED\nEXEC => [nil]");
    }
}

#[test]
fn a_closed_channel_or_connection_leaves_nothing_behind() {
    for (server, by_frame) in Server::each("").flat_map(|s| {
        let server = std::rc::Rc::new(s);
        [(server.clone(), true), (server, false)]
    }) {
        let (mut client, mut observer) = (server.client_in(Respb), server.client());
        client.on(1).check("WATCH a b c", "OK");
        client.on(2).call("PSUBSCRIBE news*");
        let blocked = client.on(3).encode(&["BLMOVE a b LEFT LEFT 0", "SET queued 1"]);
        client.write(&blocked);
        observer.await_info("blocked_clients:1 total_watched_keys:3 pubsub_patterns:1");
        if by_frame {
            client.write(&[close(9, 1), close(9, 2), close(9, 3)].concat());
            (0..3).for_each(|_| client.on(9).expect("OK"));
            assert_eq!(client_count(&mut observer), 2);
        }
        client.vanish();
        observer.await_info("total_blocking_keys:0 total_watched_keys:0 pubsub_patterns:0");
        eventually("only the observer is left", || client_count(&mut observer) == 1);
        observer.script("RPUSH a x => 1\nDEL a b queued => 1");
    }
}

#[test]
fn a_close_is_confirmed_after_the_last_frame_of_its_target() {
    for server in Server::each("") {
        let mut client = server.client_in(Respb);
        client.on(1).check(&format!("SET big {}", "v".repeat(100_000)), "OK");
        let mut commands = vec!["GET big"; 50];
        commands.extend(["INFO", "GET big", "BLPOP none 0", "SET never 1"]);
        client.write(&[client.encode(&commands), close(0, 1)].concat());
        let muxes = Vec::from_iter((0..53).map(|_| client.read_any().0));
        assert_eq!(muxes, [[1; 52].as_slice(), &[0]].concat());
        client.on(1).check("EXISTS never", "0");
    }
}

#[test]
fn channels_that_close_each_other_do_not_hang() {
    for server in Server::each("") {
        let mut client = server.client_in(Respb);
        let busy = [1, 2].map(|mux| client.on(mux).encode(&["GET a"])).concat();
        client.write(&[busy, close(1, 2), close(2, 1), encode(Respb, 3, &["PING"])].concat());
        let mut replies = [(); 4].map(|()| client.read_any()).map(|(mux, it)| (mux, show(&it)));
        replies.sort_by_key(|&(mux, _)| mux);
        // Channel 1 is closed while it waits for channel 2, so its own request gets no reply.
        let replies = replies.each_ref().map(|(mux, reply)| (*mux, reply.as_str()));
        assert_eq!(replies, [(1, "nil"), (2, "nil"), (2, "OK"), (3, "PONG")]);
        [1, 2].into_iter().for_each(|mux| client.on(mux).check("PING", "PONG"));
        client.half_close();
        client.expect_closed();
    }
}

#[test]
fn a_channel_with_much_to_receive_takes_turns() {
    for server in Server::each("") {
        let (mut client, mut observer) = (server.client_in(Respb), server.client());
        client.on(1).check(&format!("SET big {}", "v".repeat(100_000)), "OK");
        client.on(2).check("PING", "PONG");
        let bulk = client.on(1).encode(&["GET big"; 1000]);
        client.write(&[bulk, encode(Respb, 2, &["INCR", "n"])].concat());
        eventually("the light channel has run", || show(&observer.call("GET n")) == "'1'");
        let muxes = Vec::from_iter((0..1001).map(|_| client.read_any().0));
        // Only what the sockets' buffers hold can be ahead of it.
        assert!(muxes.iter().position(|&mux| mux == 2).unwrap() < 500);
    }
}

#[test]
fn requests_behind_a_blocked_channel_are_bounded() {
    for server in Server::each("--channel-query-buffer-limit 4kb") {
        let mut client = server.client_in(Respb);
        client.on(1).check("SELECT 1", "OK");
        // Behind commands that end by themselves, any number may wait.
        assert!(
            client.pipeline(&["INFO cpu"; 2000]).iter().all(|info| info.text().contains("CPU"))
        );
        client.send("BLPOP none 0");
        client.write(&client.encode(&["SET lost 1"; 1000]));
        (0..1001).for_each(|_| client.expect(ENDED));
        client.check("PING", ENDED);
        client.on(2).check("PING", "PONG");
        client.write(&close(2, 1));
        client.expect("OK");
        client.on(1).script("DBSIZE => 0\nSELECT 1 => OK\nDBSIZE => 0");
    }
}

#[test]
fn a_killed_channel_refuses_requests_until_it_is_closed() {
    for server in Server::each("") {
        let mut client = server.client_in(Respb);
        client.on(2).check("PING", "PONG");
        let id = show(&client.on(1).call("CLIENT ID"));
        client.on(2).check(&format!("CLIENT KILL ID {id}"), "1");
        client.on(1).check("SET a 1", ENDED);
        client.write(&close(1, 1));
        client.expect("OK");
        client.check("EXISTS a", "0");
    }
}

#[test]
fn a_channel_can_be_closed_at_the_channel_limit() {
    let server = Server::start(1, "--max-channels 1");
    let mut client = server.client_in(Respb);
    client.on(1).check("PING", "PONG");
    client.write(&close(7, 1));
    client.on(7).expect("OK");
    client.on(2).check("PING", "PONG");
}
