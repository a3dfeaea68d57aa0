use super::{SHARDS, entry, server};
use crate::support::{Inspect, PROTOCOLS, Resp3, Server, Value, show};

#[test]
fn count_info_list_docs_and_help_agree() {
    let server = server();
    for protocol in PROTOCOLS {
        let mut client = server.client_in(protocol);
        let (all, docs) = (client.call("COMMAND"), client.call("COMMAND DOCS"));
        assert_eq!(client.call("COMMAND INFO"), all);
        client.check("COMMAND COUNT", &all.items().len().to_string());
        let mut names = Vec::new();
        for command in all.items() {
            let (name, subcommands) = (command.items()[0].text(), command.items()[9].items());
            assert!(entry(entry(&docs, &name), "summary").text().ends_with('.'));
            for subcommand in subcommands.iter().map(|subcommand| subcommand.items()[0].text()) {
                let docs = entry(entry(entry(&docs, &name), "subcommands"), &subcommand);
                let help = show(&client.call(&format!("{name} HELP")));
                assert!(help.contains(&entry(docs, "summary").text()), "{subcommand} in {help}");
                names.push(subcommand);
            }
            names.push(name);
        }
        let mut listed =
            Vec::from_iter(client.call("COMMAND LIST").items().iter().map(Value::text));
        names.sort();
        listed.sort();
        assert_eq!(listed, names);
        assert!(["get", "config|get"].iter().all(|name| names.iter().any(|it| it == name)));
    }
}

#[test]
fn info_gives_arity_flags_and_keys() {
    let server = server();
    let mut client = server.client_in(Resp3);
    client.script(
        "COMMAND INFO nope get|x config|x => [nil nil nil]
         COMMAND INFO Config|GET => [['config|get' -3 ~[admin noscript loading stale] 0 0 0 \
             ~[@admin @slow @dangerous] ~[] ~[] []]]
         COMMAND INFO mset => [['mset' -3 ~[write denyoom] 1 -1 2 ~[@write @string @slow] ~[] \
             ~[{'flags': ~[OW update], 'begin_search': {'type': 'index', 'spec': {'index': 1}}, \
             'find_keys': {'type': 'range', 'spec': {'lastkey': -1, 'keystep': 2, 'limit': 0}}}] \
             []]]",
    );
    assert!(show(&client.call("COMMAND INFO copy")).contains("] 1 2 1 ~["));
}

#[test]
fn list_takes_one_filter() {
    let server = server();
    server.client().script(
        "COMMAND LIST FILTERBY PATTERN GETR* => ['getrange']
         COMMAND LIST FILTERBY PATTERN config|g* => ['config|get']
         COMMAND LIST FILTERBY ACLCAT nope => []
         COMMAND LIST FILTERBY MODULE nope => []
         COMMAND LIST FILTERBY COLOUR red => ERR syntax error
         COMMAND LIST FILTERBY PATTERN => ERR syntax error",
    );
    let admin = show(&server.client().call("COMMAND LIST FILTERBY ACLCAT Admin"));
    assert!(admin.contains("'shutdown'") && !admin.contains("'ping'"), "{admin}");
}

#[test]
fn getkeys_finds_the_keys_of_a_call() {
    server().client_in(Resp3).script(
        "COMMAND GETKEYS MSET a 1 b 2 => ['a' 'b']
         COMMAND GETKEYSANDFLAGS RENAME a b => [['a' ~[RW access delete]] ['b' ~[OW update]]]
         COMMAND GETKEYSANDFLAGS SET a 1 GET => [['a' ~[RW access update]]]
         COMMAND GETKEYSANDFLAGS SET a 1 => [['a' ~[OW update]]]
         COMMAND GETKEYSANDFLAGS BITFIELD a OVERFLOW SAT GET u4 0 => [['a' ~[RO access]]]
         COMMAND GETKEYSANDFLAGS BITFIELD a GET u4 0 SET u4 0 1 => [['a' ~[RW access update]]]
         COMMAND GETKEYS ZUNION 2 a => ERR Invalid arguments specified for command
         COMMAND GETKEYS SPUBLISH a 1 => ERR The command has no key arguments
         COMMAND GETKEYS nope => ERR Invalid command specified
         COMMAND GETKEYS CONFIG nope => ERR Invalid command specified
         COMMAND GETKEYS CONFIG GET => ERR The command has no key arguments
         COMMAND GETKEYS GET => ERR Invalid number of arguments specified for command",
    );
}

#[test]
fn docs_give_the_arguments_as_a_tree() {
    let server = server();
    let mut client = server.client_in(Resp3);
    client.check("COMMAND DOCS nope", "{}");
    let docs = client.call("COMMAND DOCS mset copy expire");
    let argument =
        |name, index: usize| show(&entry(entry(&docs, name), "arguments").items()[index]);
    assert_eq!(
        argument("mset", 0),
        "{'name': 'key-block', 'type': 'block', 'flags': ~[multiple], 'arguments': [\
         {'name': 'key', 'type': 'key', 'display_text': 'key', 'key_spec_index': 0} \
         {'name': 'value', 'type': 'string', 'display_text': 'value'}]}"
    );
    assert!(argument("copy", 1).contains("'key_spec_index': 1"));
    assert!(argument("copy", 2).contains("'token': 'DB', 'flags': ~[optional]"));
    assert!(argument("expire", 2).contains("'type': 'oneof'"));
}

#[test]
fn repeated_names_and_calls_stop_at_the_output_limit() {
    let server = Server::start(SHARDS, "--client-output-buffer-limit 'normal 1mb 0 0'");
    let names = " client".repeat(200_000);
    for commands in [
        vec![format!("COMMAND DOCS{names}")],
        vec![format!("COMMAND INFO{names}")],
        vec![format!("COMMAND DOCS{}", " client".repeat(50)); 100],
    ] {
        let mut client = server.client();
        client.write(&client.encode(&commands));
        client.read_to_end();
    }
    // Without the limit, the first reply alone would take a gigabyte.
    let status = std::fs::read_to_string(server.proc("status")).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 200_000, "{peak}");

    let mut client = server.client();
    client.write(&client.encode(&["CLIENT REPLY OFF", &format!("COMMAND DOCS{names}")]));
    client.check("CLIENT REPLY ON", "OK");
    let stats = client.call("INFO stats").text();
    assert!(stats.contains("client_output_buffer_limit_disconnections:3\r"), "{stats}");
}
