//! Bloom filters, and the search commands that Pinion refuses.

use crate::support::*;

/// Spells `T` and `F` as the protocol's truth values.
fn truths(protocol: Protocol, text: &str) -> String {
    let spell = |truth: bool| match protocol {
        Resp2 => u8::from(truth).to_string(),
        _ => show(&Value::Boolean(truth)),
    };
    text.replace('T', &spell(true)).replace('F', &spell(false))
}

#[track_caller]
fn expect_module_frame(command: &str) {
    assert!(encode(Respb, 0, &words(command)).starts_with(b"\xF0\0"), "{command}");
}

#[test]
fn filters_work_by_name_and_in_binary_frames() {
    in_every_setting("", |_, protocol, client| {
        for (command, reply) in [
            ("BF.RESERVE f 0.01 2", "OK"),
            ("BF.ADD f a", "T"),
            ("BF.MADD f a b", "[F T]"),
            ("BF.INSERT f ITEMS c b", "[T F]"),
            ("BF.EXISTS f c", "T"),
            ("BF.MEXISTS f a z", "[T F]"),
            ("BF.CARD f", "3"),
            ("BF.INFO none", "ERR not found"),
        ] {
            expect_module_frame(command);
            client.check(command, &truths(protocol, reply));
        }
        let filters = if protocol == Resp2 { "[2]" } else { "{Number of filters: 2}" };
        client.check("BF.INFO f FILTERS", filters);
        let full = truths(protocol, "[T ERR non scaling filter is full]");
        client.check("BF.INSERT g CAPACITY 1 NONSCALING ITEMS a b c", &full);
        client.script("TYPE f => MBbloom--\nCOPY f copy => 1\nBF.CARD copy => 3");
    });
}

#[test]
fn search_is_refused_and_the_connection_goes_on() {
    const REFUSAL: &str = "ERR search is not supported";
    in_every_setting("", |_, _, client| {
        for command in ["FT.SEARCH i query", "FT.DROPINDEX i", "FT.INFO i", "FT._LIST"] {
            expect_module_frame(command);
            client.check(command, REFUSAL);
        }
        client.check("FT.CREATE i SCHEMA title TEXT", REFUSAL);
        client.check("PING", "PONG");
    });
}

#[test]
fn filters_follow_access_rules_and_the_memory_limit() {
    const OOM: &str = "OOM command not allowed when used memory > 'maxmemory'.";
    in_every_setting("", |server, protocol, client| {
        client.check("ACL SETUSER app reset on >secret +@bloom ~own %R~shared", "OK");
        server.client_in(protocol).script(
            "AUTH app secret => OK
             BF.RESERVE own 0.1 10 => OK
             BF.CARD shared => 0
             BF.ADD shared a => NOPERM No permissions to access a key
             BF.CARD other => NOPERM No permissions to access a key
             GET own => NOPERM User app has no permissions to run the 'get' command",
        );
        client.check("CONFIG SET maxmemory 1", "OK");
        for write in ["ADD own a", "MADD own a", "INSERT own ITEMS a", "RESERVE new 0.1 1"] {
            client.check(&format!("BF.{write}"), OOM);
        }
        client.script("BF.CARD own => 0\nCONFIG SET maxmemory 0 => OK");
    });
}

#[test]
fn a_new_item_breaks_a_watch_but_causes_no_event() {
    let server = Server::start(2, "--notify-keyspace-events KA");
    let (mut client, mut listener) = (server.client(), server.client());
    listener.call("SUBSCRIBE __keyspace@0__:f");
    client.check("BF.ADD f a", "1");
    client.script("WATCH f => OK\nBF.ADD f a => 0\nMULTI => OK\nEXEC => []");
    client.script("WATCH f => OK\nBF.ADD f b => 1\nMULTI => OK\nEXEC => nil\nDEL f => 1");
    listener.expect_push("'message' '__keyspace@0__:f' 'del'");
}

#[test]
fn filters_survive_a_snapshot_and_the_log() {
    const LOG: &str = "--appendonly yes --appendfsync always";
    let items = String::from_iter((0..300).map(|number| format!(" item{number}")));
    let dumps = ["DUMP f", "DUMP g", "DUMP large", "DUMP stuck", "PEXPIRETIME f"];
    for flags in ["", LOG] {
        for protocol in PROTOCOLS {
            let data = DataDir::default();
            let server = data.start(7, flags);
            let mut client = server.client_in(protocol);
            client.await_disk();
            client.apply(&[
                "BF.RESERVE f 0.001 10",
                &format!("BF.MADD f{items}"),
                "EXPIRE f 1000",
                "BF.ADD f one",
                "BF.INSERT g CAPACITY 2 ERROR 0.001 NONSCALING ITEMS a b c",
                "BF.RESERVE large 0.01 1000000",
                "CONFIG SET proto-max-bulk-len 1mb",
                "BF.INSERT stuck CAPACITY 1 EXPANSION 1000000 ITEMS a b",
            ]);
            client.check("BF.CARD stuck", "1");
            if flags != LOG {
                client.check("SAVE", "OK");
            }
            let before = client.pipeline(&dumps);
            drop(server);
            let server = data.start(2, &format!("{flags} --proto-max-bulk-len 1mb"));
            let mut client = server.client_in(protocol);
            client.await_disk();
            assert!(client.pipeline(&dumps) == before, "{flags} {protocol:?}");
        }
    }
}
