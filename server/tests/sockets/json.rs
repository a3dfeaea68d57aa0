//! JSON documents.

use crate::support::*;

#[test]
fn replies_have_the_shapes_of_their_protocol() {
    in_every_setting("", |_, protocol, client| {
        client.script(
            r#"JSON.SET k $ '{"n":1,"l":[1,2,3],"s":"a","b":true}' NX => OK
               JSON.SET k $.n 5 NX => nil
               TYPE k => ReJSON-RL
               JSON.ARRINSERT k $.l -1 7 8 => [5]
               JSON.ARRTRIM k l 1 -2 => 3
               JSON.ARRPOP k $.l 0 => ['2']
               JSON.STRAPPEND k s '"b"' => 2
               JSON.TOGGLE k $.* => [nil nil nil 0]
               JSON.GET k INDENT - NEWLINE / l => '[/-7,/-8/]'
               JSON.RESP k => [{ 'n' 1 'l' [[ 7 8] 's' 'ab' 'b' false]"#,
        );
        for (command, in_resp2, otherwise) in [
            ("JSON.TYPE k n", "'integer'", "['integer']"),
            ("JSON.NUMINCRBY k $.n 2", "'[3]'", "[3]"),
            ("JSON.NUMMULTBY k n 0.5", "'1.5'", "[Double(1.5)]"),
            (
                "JSON.GET k FORMAT EXPAND l",
                "ERR FORMAT argument is not supported on RESP2",
                "[[[7 8]]]",
            ),
        ] {
            client.check(command, if protocol == Resp2 { in_resp2 } else { otherwise });
        }
    });
}

#[test]
fn several_keys_change_together_or_not_at_all() {
    in_every_setting("", |_, _, client| {
        client.script(
            "JSON.MSET a $ [1] b $ [2] c $ [3] d $ [4] => OK
             SET s x => OK
             JSON.MSET a [0] 0 b $ 0 e $ 0 s $ 0 => Existing key has wrong Redis type
             JSON.MSET c [0] 0 d [0] 0 a [1] 0 => ERR array index out of range
             JSON.MGET a b c d e s [0] => ['1' '2' '3' '4' nil nil]",
        );
    });
}

#[test]
fn a_reader_never_sees_half_of_a_write() {
    let server = Server::start(7, "");
    let (mut reader, mut writer) = (server.client(), server.client());
    writer.check("JSON.MSET a $ [0] b $ [0] c $ [0] d $ [0]", "OK");
    let write = |n| format!("JSON.MSET a [0] {n} b $ [{n}] c [0] {n} d [0] {n}");
    std::thread::scope(|scope| {
        scope.spawn(|| (0..200).for_each(|n| writer.check(&write(n), "OK")));
        for _ in 0..200 {
            let reply = reader.call("JSON.MGET a b c d .");
            let documents = Vec::from_iter(reply.items().iter().map(Value::text));
            assert_eq!(documents, [documents[0].as_str(); 4]);
        }
    });
}

#[test]
fn access_rules_apply() {
    in_every_setting("", |_, _, client| {
        client.script(
            "JSON.MSET mine $ 1 shown $ 2 => OK
             ACL SETUSER app reset on nopass ~mine %R~shown +@json -json.del => OK
             AUTH app any => OK
             JSON.SET mine $ 3 => OK
             JSON.MGET mine shown . => ['3' '2']
             JSON.MGET mine hidden . => NOPERM No permissions to access a key
             JSON.MSET mine $ 4 shown $ 4 => NOPERM No permissions to access a key
             JSON.DEL mine => NOPERM User app has no permissions to run the 'json.del' command
             GET mine => NOPERM User app has no permissions to run the 'get' command",
        );
    });
}

#[test]
fn at_the_memory_limit_documents_only_shrink() {
    const OOM: &str = "OOM command not allowed when used memory > 'maxmemory'.";
    in_every_setting("", |_, _, client| {
        client.script(&format!(
            "JSON.SET k $ [1,2] => OK
             CONFIG SET maxmemory 1 => OK
             JSON.MSET j $ 1 => {OOM}
             JSON.ARRAPPEND k $ 3 => {OOM}
             JSON.ARRPOP k => '2'
             JSON.GET k => '[1]'
             JSON.DEL k => 1
             CONFIG SET maxmemory 0 => OK"
        ));
    });
}

#[test]
fn documents_survive_a_snapshot_and_the_log() {
    const READ: &str = "JSON.MGET a b c d .";
    for (flags, last) in [("", "SAVE"), ("--appendonly yes --appendfsync always", "PING")] {
        for protocol in PROTOCOLS {
            let data = DataDir::default();
            let server = data.start(7, flags);
            let mut client = server.client_in(protocol);
            client.apply(&[
                r#"JSON.MSET a $ '{"z":1,"y":[1,2,3],"x":"s","w":true,"v":1}' b $ [1] c $ 1 d $ 1"#,
                "JSON.MSET a u [[]] b [0] 0.1",
                "JSON.NUMINCRBY a z 2",
                "JSON.NUMINCRBY a v 2.0",
                "JSON.NUMMULTBY b $[0] 0.3",
                "JSON.ARRINSERT a y 1 9",
                "JSON.ARRPOP a y",
                r#"JSON.STRAPPEND a x '"t"'"#,
                "JSON.TOGGLE a w",
                "JSON.CLEAR c",
                "JSON.DEL d",
            ]);
            client.check("JSON.MSET b [0] 0 d x 0", "ERR new objects must be created at the root");
            client.apply(&[last]);
            let documents = client.call(READ);
            drop(server);
            assert_eq!(data.start(2, flags).client().call(READ), documents);
        }
    }
}

#[test]
fn the_deepest_path_on_the_deepest_document_fits_a_shards_stack() {
    let server = Server::start(1, "");
    let mut client = server.client();
    let document = format!("{}1{}", "[".repeat(127), "]".repeat(127));
    let path = format!("${}{}", "..[?$".repeat(32), "]".repeat(32));
    client.script(&format!(
        "JSON.SET k $ {document} => OK
         JSON.GET k {path} => ERR the path takes too much work to evaluate
         JSON.GET k => '{document}'"
    ));
}
