//! Passwords and ACLs.

use crate::support::*;

const NO_AUTH: &str = "NOAUTH Authentication required.";
const NO_KEY: &str = "NOPERM No permissions to access a key";
const NO_CHANNEL: &str = "NOPERM No permissions to access a channel";
const WRONG: &str = "WRONGPASS invalid username-password pair or user is disabled.";
const PW_HASH: &str = "30c952fab122c3f9759f02a6d95c3758b246b4fee239957b2d4fee46e26170c4";

fn no_command(name: &str) -> String {
    format!("NOPERM User app has no permissions to run the '{name}' command")
}

fn log_in(server: &Server, protocol: Protocol, rules: &str) -> Client {
    server.client().check(&format!("ACL SETUSER app reset on >pw {rules}"), "OK");
    let mut client = server.client_in(protocol);
    client.check("AUTH app pw", "OK");
    client
}

#[test]
fn a_password_guards_everything_and_stays_out_of_the_log() {
    for server in Server::each("--requirepass sesame --loglevel debug") {
        let mut client = server.client();
        for command in ["GET a", "PING", "NOPE", "GET", "MULTI", "INFO", "SUBSCRIBE a"] {
            client.check(command, NO_AUTH);
        }
        assert!(show(&client.call("HELLO 3")).starts_with("NOAUTH HELLO must be called"));
        client.check("AUTH sesam", WRONG);
        client.check("HELLO 3 AUTH nobody sesame", WRONG);
        client.script("AUTH sesame => OK\nSET a 1 => OK\nAUTH wrong => WRONGPASS invalid username-password pair or user is disabled.");
        client.script("GET a => '1'\nRESET => RESET");
        client.check("GET a", NO_AUTH);
        client.call("HELLO 2 AUTH default sesame");
        client.script("CONFIG SET requirepass other => OK\nGET a => '1'");
        server.client().script(&format!("AUTH sesame => {WRONG}\nAUTH other => OK"));
        assert!(!server.output().contains("sesam"));
    }
}

#[test]
fn each_channel_logs_in_for_itself() {
    for server in Server::each("--requirepass sesame") {
        let mut client = server.client();
        client.assume(Respb).on(1).script("AUTH sesame => OK\nSET a 1 => OK");
        // The second has no binary form.
        client.on(2).script(&format!("GET a => {NO_AUTH}\nCLIENT ID => {NO_AUTH}"));
        client.on(1).script(&format!("QUIT => OK\nGET a => {NO_AUTH}"));
    }
}

#[test]
fn a_stranger_gets_small_frames_and_few_channels() {
    let server = Server::start(2, "--requirepass sesame");
    for (frame, what) in [("*11\r\n", "multibulk"), ("*2\r\n$4\r\nAUTH\r\n$16385\r\n", "bulk")] {
        let mut client = server.client();
        client.write(frame.as_bytes());
        client.expect(&format!("ERR Protocol error: invalid {what} length"));
        client.expect_closed();
    }
    let mut client = server.client();
    let large = format!("SET a {}", "v".repeat(100_000));
    assert_eq!(
        Vec::from_iter(client.pipeline(&["AUTH sesame", &large]).iter().map(show)),
        ["OK", "OK"]
    );
    let mut client = server.client();
    (0..8).for_each(|mux| client.assume(Respb).on(mux).check("PING", NO_AUTH));
    client.on(8).check("PING", "ERR max number of channels reached");
    client.on(0).check("AUTH sesame", "OK");
    client.on(8).check("PING", NO_AUTH);
}

#[test]
fn rules_bound_commands_keys_and_channels() {
    in_every_setting("", |server, protocol, _| {
        let rules =
            "~k* %R~r* %W~w* &c* +@all -@dangerous -del +sort -client +client|id (+del ~tmp*)";
        let client = &mut log_in(server, protocol, rules);
        for (command, reply) in [
            ("ACL WHOAMI", "'app'"),
            ("MSET k1 1 k2 2 w1 3", "OK"),
            ("MSET k1 9 r1 9", NO_KEY),
            ("MGET k1 r1", "['1' nil]"),
            ("GET w1", NO_KEY),
            ("SET w1 4", "OK"),
            ("SET w1 5 GET", NO_KEY),
            ("STRLEN w1", "1"),
            ("RENAME k1 other", NO_KEY),
            ("ZUNIONSTORE w2 2 r1 other", NO_KEY),
            ("BLPOP k3 other 1", NO_KEY),
            ("SORT k3 STORE other", NO_KEY),
            ("SORT k3 GET other*", NO_KEY),
            ("SORT k3", "[]"),
            ("DEL tmp1", "0"),
            ("DEL k1", NO_KEY),
            ("FLUSHALL", &no_command("flushall")),
            ("CLIENT GETNAME", &no_command("client|getname")),
            ("PUBLISH c1 x", "0"),
            ("SPUBLISH other x", NO_CHANNEL),
            ("SUBSCRIBE c1 other", NO_CHANNEL),
            ("PSUBSCRIBE c?", NO_CHANNEL),
            ("MULTI", "OK"),
            ("GET other", NO_KEY),
            ("EXEC", "EXECABORT Transaction discarded because of previous errors."),
        ] {
            client.check(command, reply);
        }
        let entry = show(&server.client().call("ACL LOG 1"));
        assert!(
            entry.contains("'reason' 'key' 'context' 'multi' 'object' 'other' 'username' 'app'"),
            "{entry}"
        );
    });
}

#[test]
fn a_change_of_rules_reaches_clients_in_the_middle_of_something() {
    for server in Server::each("") {
        let [mut queueing, mut blocked, mut subscribed, mut idle] =
            [(); 4].map(|()| log_in(&server, Resp2, "~* &* +@all"));
        let mut admin = server.client();
        queueing.script("MULTI => OK\nSET kept 1 => QUEUED\nSET other 1 => QUEUED");
        blocked.send("BLPOP other 0");
        subscribed.call("SUBSCRIBE news");
        admin.await_info("blocked_clients:1");
        admin.check("ACL SETUSER app resetkeys ~kept resetchannels", "OK");
        blocked.expect(NO_KEY);
        subscribed.expect_closed();
        queueing.check("EXEC", &format!("[OK {NO_KEY}]"));
        assert_eq!(admin.call("CLIENT LIST USER app").text().lines().count(), 3);
        admin.check("ACL DELUSER app nobody", "1");
        idle.expect_closed();
    }
}

#[test]
fn users_are_described_as_valkey_does() {
    let server = Server::start(1, "");
    let mut client = server.client();
    client.check("ACL SETUSER a on >pw ~k* %R~r* &c* +get +@all -@admin -debug (+incr ~n*)", "OK");
    let rules = "~k* %R~r* resetchannels &c* +@all -@admin -debug (~n* resetchannels -@all +incr)";
    let list = format!("['user a on #{PW_HASH} {rules}' 'user default on nopass ~* &* +@all']");
    for (rule, error) in
        [("bogus", "'bogus': Syntax error"), ("+nope", "Unknown command"), ("<secret", "'<...'")]
    {
        assert!(show(&client.call(&format!("ACL SETUSER a off {rule}"))).contains(error), "{rule}");
    }
    client.check("ACL LIST", &list);
    client.check(
        "ACL DRYRUN a GET x",
        "'User a has no permissions to access the 'x' key'".replace("'x'", "\\'x\\'").as_str(),
    );
    client.check("ACL DELUSER default", "ERR The 'default' user cannot be removed");
    assert!(show(&client.call("ACL GETUSER a")).contains("'keys' '~k* %R~r*' 'channels' '&c*'"));
    assert!(show(&client.call("ACL CAT hash")).contains("'hget'"));
    assert_eq!(client.call("ACL GENPASS").text().len(), 64);
}

#[test]
fn users_come_from_lines_or_from_a_file() {
    let directory = tempfile::tempdir().unwrap();
    let (path, app) =
        (directory.path().join("file"), format!("user app on #{PW_HASH} ~* +@all -del"));
    for flags in [format!("{}", path.display()), format!("--aclfile {}", path.display())] {
        std::fs::write(&path, format!("# Users\r\n{app}\r\nuser default off\r\n")).unwrap();
        let server = Server::start(2, &flags);
        let mut client = server.client();
        client.script(&format!(
            "PING => {NO_AUTH}\nAUTH app pw => OK\nDEL a => {}",
            no_command("del")
        ));
        if flags.starts_with("--") {
            client.script("ACL SETUSER saved => OK\nACL SAVE => OK\nACL SETUSER unsaved => OK\nACL LOAD => OK");
            std::fs::write(&path, "user app on\nuser broken +nope\n").unwrap();
            assert!(show(&client.call("ACL LOAD")).contains("file:2: "));
            client.check("ACL USERS", "['app' 'default' 'saved']");
        }
    }
}

#[test]
fn an_http_request_is_dropped_before_its_body_runs() {
    let server = Server::start(2, "");
    for start in ["POST / HTTP/1.1", "GET / HTTP/1.1\r\nHost: localhost"] {
        let mut client = server.client();
        client.write(format!("{start}\r\n\r\nSET planted 1\r\n").as_bytes());
        client.read_to_end();
    }
    server.client().check("EXISTS planted", "0");
}
