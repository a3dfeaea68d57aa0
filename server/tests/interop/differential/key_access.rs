//! Which keys a call has, what it does with each, and which users may therefore make it.

use std::collections::BTreeMap;

use super::calls::{Call, Calls};
use super::{GENERATED_GROUPS, is_exempt, redis_only};
use crate::peers::{Peer, VALKEY};
use crate::support::*;

const CALLS_PER_COMMAND: u64 = 40;

const USERS: [(&str, &str); 4] =
    [("reader", "%R~*"), ("writer", "%W~*"), ("keyless", "resetkeys"), ("narrow", "~k")];

/// Commands that have no generator, and arguments that look like options or counts and are none.
const CHOSEN: &str = "SET k get,SET k v IFEQ get,SET k v IFEQ a,SET k v EX get,BITFIELD k,\
    BITFIELD k GET u4 0,BITFIELD k GET u4,BITFIELD k OVERFLOW,BITFIELD k OVERFLOW x,BITFIELD k x,\
    BITFIELD k GET set incrby,BITFIELD k GET u4 0 INCRBY u4 0 1,SORT k STORE d STORE e,\
    SORT k GET store d,SORT k LIMIT store d,SORT k x STORE d,SORT_RO k STORE d,\
    GEORADIUSBYMEMBER k store 1 m,EVAL x 0,EVAL x 2 k,EVAL x y k,EVAL x -1 k,EVAL x 2 k j a,\
    EVAL_RO x 1 k,EVALSHA x 1 k,EVALSHA_RO x 1 k,FCALL f 1 k,FCALL f 0,FCALL_RO f 1 k,ZUNION 0 k,\
    ZUNION 2 k,ZUNIONSTORE d 0 k,ZUNIONSTORE d x k,LMPOP 0 k LEFT,XREAD STREAMS k j 0,\
    XREAD COUNT 1 k 0,XREADGROUP GROUP streams c STREAMS k 0,XREADGROUP GROUP g streams STREAMS k 0,\
    SPUBLISH k v,SSUBSCRIBE k,SUNSUBSCRIBE k,MSET k v j,OBJECT ENCODING k,OBJECT FREQ k,\
    OBJECT IDLETIME k,OBJECT REFCOUNT k,OBJECT x k,OBJECT HELP,GET,WATCH k j,MEMORY USAGE k,DUMP k,\
    MIGRATE h 1 k 0 1,MIGRATE h 1 k 0 1 AUTH keys,MIGRATE h 1 '' 0 1 AUTH2 a keys KEYS k j,\
    RESTORE k 0 x,RESTORE k 0 x REPLACE,PFMERGE k,RESTORE-ASKING k 0 x,MSETEX 2 k v j,MSETEX 2 k v";

const NO_KEYS_FOUND: &str = "ERR Invalid arguments specified for command";

fn with_users(mut client: Client) -> Client {
    for (name, keys) in USERS {
        client.check(&format!("ACL SETUSER {name} on nopass +@all &* {keys}"), "OK");
    }
    client
}

fn ask(client: &mut Client, question: &str, call: &Call) -> String {
    show(&client.call_args(&[words(question), call.args.clone()].concat()))
}

/// Valkey lets such a `SORT` pass its rules, and refuses it when it runs.
fn sorts_by_pattern(call: &Call) -> bool {
    call.name.starts_with("sort") && call.args[2.min(call.args.len())..].concat().contains(&b'*')
}

/// Valkey takes `PFMERGE` without a source to have no key, and so lets any user make the call.
fn merges_nothing(call: &Call) -> bool {
    call.name == "pfmerge" && call.args.len() == 2
}

/// Valkey lets a user who may only read a key change its deadlines with `HGETEX`. Redis does not.
fn writes_unchecked(call: &Call) -> bool {
    call.name == "hgetex"
}

/// Valkey 9.1.0 names both a `STORE` and a `STOREDIST` key, though it writes only the last.
fn stores_twice(call: &Call) -> bool {
    call.name.starts_with("georadius") && call.has("STORE") && call.has("STOREDIST")
}

fn difference(ours: &mut Client, theirs: &mut Client, call: &Call) -> Option<String> {
    let mut questions = vec!["COMMAND GETKEYSANDFLAGS".to_owned(), "COMMAND GETKEYS".to_owned()];
    let their_keys = ask(theirs, &questions[0], call);
    // From a count that the command refuses, such as `+1`, Valkey guesses at keys and gives no flags.
    if their_keys.contains("~[]") && ask(ours, &questions[0], call) == NO_KEYS_FOUND {
        return None;
    }
    // Where a count is wrong, Valkey checks no key at all. Pinion still checks the destination.
    let skips_rules = their_keys == NO_KEYS_FOUND && call.name.ends_with("store");
    if !skips_rules && !sorts_by_pattern(call) {
        questions.extend(USERS.map(|(name, _)| format!("ACL DRYRUN {name}")));
    }
    questions.iter().find_map(|question| {
        let (found, expected) = (ask(ours, question, call), ask(theirs, question, call));
        (found != expected).then(|| format!("{question} {call}: {found}, not {expected}"))
    })
}

#[test]
fn key_flags_and_permissions_agree() {
    let (pinion, valkey) = (Server::start(1, ""), Peer::start(VALKEY));
    let [mut ours, mut theirs] = [pinion.client_in(Resp3), valkey.client_in(Resp3)].map(with_users);
    let mut calls = Vec::from_iter(CHOSEN.split(',').map(|line| Call::new(&words(line))));
    for command in redis_only::leave_out(declarations(&mut ours)) {
        if !(command.is_container
            || command.group == "connection"
            || is_exempt(&command.name)
            || GENERATED_GROUPS.contains(&&*command.group))
        {
            let draw = |seed| Calls::new(fastrand::Rng::with_seed(seed)).any(&command);
            calls.extend((0..CALLS_PER_COMMAND).map(draw));
        }
    }
    let mut faults = BTreeMap::new();
    calls.retain(|call| !stores_twice(call));
    for call in calls.iter().filter(|call| !merges_nothing(call) && !writes_unchecked(call)) {
        if let Some(fault) = difference(&mut ours, &mut theirs, call) {
            faults.entry(&call.name).or_insert(fault);
        }
    }
    assert!(faults.is_empty(), "\n{}", Vec::from_iter(faults.into_values()).join("\n"));
}

#[test]
fn the_same_calls_are_refused_when_they_run() {
    let (pinion, valkey) = (Server::start(4, ""), Peer::start(VALKEY));
    let mut clients = [pinion.client(), valkey.client_in(Resp2)].map(with_users);
    let calls = "BITFIELD k GET u4 0,BITFIELD k SET u4 0 1,SET k v,SET k v GET,DEL k,SORT k,\
        SORT k BY nosort,SORT k BY w*,SORT k GET w*,SORT_RO k GET w*->f,SORT k STORE d";
    for (user, _) in USERS {
        clients.iter_mut().for_each(|client| client.check(&format!("AUTH {user} x"), "OK"));
        for call in calls.split(',') {
            let [ours, theirs] =
                clients.each_mut().map(|client| show(&client.call(call)).contains("permissions"));
            assert_eq!(ours, theirs, "whether {user} is refused {call}");
        }
    }
}

#[test]
fn a_destination_is_checked_where_valkey_finds_no_key() {
    let pinion = Server::start(1, "");
    with_users(pinion.client()).script(
        "COMMAND GETKEYS PFMERGE d => ['d']
         COMMAND GETKEYS GEORADIUS k 1 1 1 m STORE d STOREDIST e => ['k' 'e']
         COMMAND GETKEYS GEORADIUS k 1 1 1 m STOREDIST d STORE e => ['k' 'e']
         AUTH narrow x => OK
         PFMERGE d => NOPERM No permissions to access a key
         ZUNIONSTORE d 0 k => NOPERM No permissions to access a key",
    );
}

#[test]
fn a_reader_cannot_change_the_deadlines_of_fields() {
    let pinion = Server::start(1, "");
    with_users(pinion.client()).script(
        "AUTH reader x => OK
         HTTL k FIELDS 1 f => [-2]
         HGETEX k EX 0 FIELDS 1 f => NOPERM No permissions to access a key",
    );
}

#[test]
fn scan_knows_the_types_of_modules_as_redis_does() {
    let (pinion, redis) = (Server::start(4, ""), Peer::start_with_modules(&[]));
    let calls = [
        "SET text 1",
        "JSON.SET document $ 1",
        "BF.ADD filter 1",
        "SCAN 0 TYPE ReJSON-RL",
        "SCAN 0 TYPE rejson-rl",
        "SCAN 0 TYPE MBbloom--",
        "SCAN 0 TYPE string",
    ];
    assert_eq!(pinion.client().pipeline(&calls), redis.client_in(Resp2).pipeline(&calls));
}
