//! Random commands, sent to Pinion and to Valkey, whose replies and contents must agree.
//!
//! The commands and their syntax come from Pinion's declarations: `calls` builds calls from them,
//! `pools` gives the values, `episode` sends them, and `leeway` says what may differ. A new command
//! needs at most a pool for a new argument name, and a new type an entry in `pools` and `contents`.
//!
//! RESPB replies hold RESP3's values, so the RESP3 episodes also reach Pinion in binary frames and
//! in passthrough frames.
//!
//! `SEED=n` replays one episode, and `EPISODES=n` runs a longer search.

mod calls;
mod contents;
mod episode;
pub mod generated;
mod imports;
mod key_access;
mod leeway;
mod picks;
mod pools;
mod redis_only;
mod servers;
mod wire;

use std::collections::BTreeMap;
use std::env;

use self::episode::{Coverage, Episode};
use self::servers::{Party, Servers};
use self::wire::{Wire, binary_opcodes, opcode_of};
use crate::peers::{Peer, REDIS, VALKEY};
use crate::support::*;

const SHARD_COUNTS: [usize; 2] = [1, 5];
const EPISODES: u64 = 150;

/// Commands that are never sent, and why. The socket tests cover them.
const EXEMPT: &[(&str, &str)] = &[
    ("acl|cat", "users are the server's state, tested on their own"),
    ("acl|deluser", "users are the server's state, tested on their own"),
    ("acl|dryrun", "users are the server's state, tested on their own"),
    ("acl|genpass", "users are the server's state, tested on their own"),
    ("acl|getuser", "users are the server's state, tested on their own"),
    ("acl|list", "users are the server's state, tested on their own"),
    ("acl|load", "users are the server's state, tested on their own"),
    ("acl|log", "users are the server's state, tested on their own"),
    ("acl|save", "users are the server's state, tested on their own"),
    ("acl|setuser", "users are the server's state, tested on their own"),
    ("auth", "fails on a server without passwords"),
    ("bf.load", "only valkey-bloom has it; `bloom` gives it Redis's payloads"),
    ("bgrewriteaof", "is about files, tested on their own"),
    ("bgsave", "is about files, tested on their own"),
    ("lastsave", "is about files, tested on their own"),
    ("replconf", "is about files, tested on their own"),
    ("save", "is about files, tested on their own"),
    ("sync", "is about files, tested on their own"),
    ("client|caching", "causes pushes; `tracking` compares it"),
    ("client|kill", "ends the test's connections"),
    ("client|pause", "stalls the test"),
    ("client|reply", "leaves no reply to compare"),
    ("client|tracking", "causes pushes; `tracking` compares it"),
    ("client|unblock", "needs the ID of a blocked client"),
    ("commandlog|get", "depends on timings"),
    ("commandlog|len", "depends on timings"),
    ("config|rewrite", "fails on a server without a file"),
    ("debug", "is off by default; `debug` compares it"),
    ("dump", "each server has its own encodings; `dumps` exchanges them"),
    ("function|dump", "each server has its own order; `scripts` exchanges the payloads"),
    ("function|kill", "needs a function that runs away"),
    ("function|restore", "needs a payload with a checksum"),
    ("latency|doctor", "depends on timings"),
    ("latency|graph", "depends on timings"),
    ("latency|histogram", "depends on timings"),
    ("latency|history", "depends on timings"),
    ("latency|latest", "depends on timings"),
    ("latency|reset", "depends on timings"),
    ("lolwut", "each server has its own picture"),
    ("memory|doctor", "each server has its own use of memory"),
    ("memory|stats", "each server has its own use of memory"),
    ("migrate", "needs another server, and must not be sent to a random one"),
    ("module|list", "each server has its own modules"),
    ("monitor", "turns the connection into a stream"),
    ("object|freq", "depends on chance"),
    ("object|idletime", "Pinion keeps no access times"),
    ("pfselftest", "takes Valkey seconds"),
    ("quit", "ends the test's connection"),
    ("restore", "needs a payload with a checksum; `dumps` compares its replies"),
    ("restore-asking", "needs a payload with a checksum; `dumps` compares its replies"),
    ("script|debug", "Pinion has no debugger"),
    ("script|kill", "needs a script that runs away"),
    ("shutdown", "ends the server"),
    ("slowlog|get", "depends on timings"),
    ("slowlog|len", "depends on timings"),
    ("wait", "may wait for ever"),
    ("waitaof", "may wait for ever"),
];

/// Their arguments are languages, and [`generated`] compares them. Valkey has only the last.
const GENERATED_GROUPS: [&str; 4] = ["json", "bloom", "search", "scripting"];

fn is_exempt(name: &str) -> bool {
    EXEMPT.iter().any(|(exempt, _)| exempt.eq_ignore_ascii_case(name))
}

fn setting(name: &str) -> Option<u64> {
    env::var(name).ok().map(|text| text.parse().expect("a number"))
}

#[test]
fn random_commands_agree_in_resp2() {
    compare_with_valkey(Resp2, 0, &[]);
}

#[test]
fn random_commands_agree_in_resp3_and_respb() {
    compare_with_valkey(Resp3, 1 << 32, &[(5, Wire::Native(Respb)), (1, Wire::Passthrough)]);
}

/// `others` are the shard counts and wires of further servers to compare.
fn compare_with_valkey(protocol: Protocol, first_seed: u64, others: &[(usize, Wire)]) {
    let valkey = Peer::start(VALKEY);
    let subjects = [&SHARD_COUNTS.map(|shards| (shards, Wire::Native(protocol))), others].concat();
    let pinions = Vec::from_iter(subjects.iter().map(|&(shards, _)| Server::start(shards, "")));
    let mut commands = redis_only::leave_out(declarations(&mut pinions[0].client_in(Resp3)));
    for (name, _) in EXEMPT {
        assert!(commands.iter().any(|command| command.name == *name), "{name} is no command");
    }
    commands.retain(|command| {
        !(command.is_container
            || is_exempt(&command.name)
            || GENERATED_GROUPS.contains(&&*command.group))
    });

    let replay = setting("SEED");
    let all = first_seed..first_seed + setting("EPISODES").unwrap_or(EPISODES);
    let mut servers = Servers::new(
        Party::new("Valkey", Wire::Native(protocol), |protocol| valkey.client_in(protocol)),
        pinions.iter().zip(&subjects).map(|(pinion, &(shards, wire))| {
            let name = format!("Pinion/{shards}/{wire:?}");
            Party::new(&name, wire, |protocol| pinion.client_in(protocol))
        }),
    );
    // A fault ends only its episode, so that one run shows every command that is at fault.
    let (mut faults, mut covered) = (BTreeMap::new(), Coverage::default());
    for seed in replay.map_or(all, |seed| seed..seed + 1) {
        if let Err(fault) = Episode::new(seed, &commands, &mut servers, &mut covered).run() {
            let report = format!("SEED={seed} in {protocol:?}: {}", fault.report);
            faults.entry(fault.command).or_insert(report);
        }
    }
    assert!(faults.is_empty(), "\n{}", Vec::from_iter(faults.into_values()).join("\n\n"));

    let names = commands.iter().map(|command| command.name.clone());
    let mut missed = Vec::from_iter(names.filter(|name| !covered.commands.contains(name)));
    if subjects.iter().any(|&(_, wire)| wire == Wire::Native(Respb)) {
        let is_sent = |name: &str| commands.iter().any(|sent| sent.name.eq_ignore_ascii_case(name));
        let due = binary_opcodes().filter(|opcode| is_sent(opcode.name()));
        let unseen = due.filter(|opcode| !covered.opcodes.contains(opcode));
        missed.extend(unseen.map(|opcode| format!("binary {opcode:?}")));
    }
    assert!(replay.is_some() || missed.is_empty(), "no call succeeded of {missed:?}");
}

#[test]
fn exempt_commands_work_in_their_binary_form() {
    let calls = [
        "PFSELFTEST",
        "DUMP k",
        "RESTORE k 0 x",
        "WAIT 0 0",
        "WAITAOF 0 0 0",
        "AUTH secret",
        "QUIT",
        "SAVE",
        "BGSAVE",
        "BGREWRITEAOF",
        "LASTSAVE",
        "SHUTDOWN",
        "MONITOR",
        "LOLWUT",
        "BF.LOAD k x",
    ];
    let opcodes = calls.map(|call| opcode_of(&encode(Respb, 0, &words(call))));
    let exempt = binary_opcodes().filter(|opcode| is_exempt(opcode.name()));
    assert_eq!(Vec::from_iter(exempt.map(Some)), opcodes);

    let server = Server::start(1, "--appendonly yes");
    let mut client = server.client_in(Respb);
    // Without passwords, the right reply is a refusal.
    let refusal = Peer::start(VALKEY).client_in(Resp3).call("AUTH secret");
    assert_eq!(client.call("AUTH secret"), refusal);
    client.script("SAVE => OK\nBGSAVE => Background saving started");
    client.check("BGREWRITEAOF", "Background append only file rewriting started");
    assert!(matches!(client.call("LASTSAVE"), Value::Integer(1..)));
    assert!(client.call("LOLWUT").text().starts_with("Pinion ver. "));
    client.script("PFSELFTEST => OK\nSET k v => OK");
    client.script("WAIT 1 1 => 0\nWAITAOF 1 0 0 => [1 0]");
    let Value::Bulk(payload) = client.call("DUMP k") else { panic!("no payload") };
    assert_eq!(show(&client.call_args(&[&b"RESTORE"[..], b"copy", b"0", &payload])), "OK");
    client.check("GET copy", "'v'");
    assert!(show(&client.call("BF.LOAD k x")).starts_with("WRONGTYPE"));
    client.on(1).check("QUIT", "OK");
    client.on(2).check("MONITOR", "OK");
    client.on(0).send("SHUTDOWN");
    client.expect_closed();
}

#[test]
fn arities_flags_and_key_positions_agree() {
    // Valkey's come first, and so Redis's count only where Valkey has none.
    let theirs = [VALKEY, REDIS].map(|peer| declarations(&mut Peer::start(peer).client_in(Resp3)));
    let theirs = Vec::from_iter(theirs.into_iter().flatten());
    let facts = |command: &Declaration| {
        let flags = command.flags.iter().filter(|flag| !FOREIGN_FLAGS.contains(&flag.as_str()));
        format!("{} {:?} {:?}", command.arity, Vec::from_iter(flags), command.key_range)
    };
    let mut faults = Vec::new();
    let all = declarations(&mut Server::start(1, "").client_in(Resp3));
    for ours in all.iter().filter(|ours| !GENERATED_GROUPS[..3].contains(&&*ours.group)) {
        let expected = theirs.iter().find(|command| command.name == ours.name).map(facts);
        let (found, expected) = (facts(ours), expected.unwrap_or("nothing".into()));
        if found != expected {
            faults.push(format!("{} is {found}, and in Valkey {expected}", ours.name));
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

/// Flags for parts of Valkey that Pinion does not have.
const FOREIGN_FLAGS: &[&str] = &["no_async_loading", "skip_monitor", "skip_commandlog", "asking"];
