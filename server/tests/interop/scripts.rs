//! Scripts and functions, compared with Valkey's and moved to and from it.

use fastrand::Rng;
use sha1::{Digest, Sha1};

use crate::differential::generated::{Words, compare};
use crate::peers::{Peer, VALKEY};
use crate::support::*;

// In these lists of choices, `$V` stands for a value, `$S` for a scalar and `$C` for a command.

const SCALARS: &str = r"nil¦true¦false¦0¦1¦-7¦3.99¦-0.5¦1e15¦2^53¦1e100¦1/0¦''¦'a'¦'12'¦'x y'¦'-X y'
    'a\r\nb'¦'a\0b'¦KEYS[1]¦ARGV[1]¦ARGV[2]¦#KEYS¦#ARGV¦redis.REPL_ALL¦redis.LOG_WARNING";

const VALUES: &str = r"$S¦$S¦{}¦{$V, $V}¦{$S, {$V}, $S}¦{ok = $S}¦{err = $S}¦{double = $S}
    {map = {a = $V}}¦{set = {[1.5] = true}}¦{big_number = '123456789012345678901234567890'}
    {verbatim_string = {format = 'md', string = $S}}
    redis.call($C)¦redis.call($C)¦server.call($C)¦redis.pcall($C)¦redis.pcall($C)
    {pcall(redis.call, $C)}¦type(redis.pcall($C))¦{xpcall(function() redis.call($C) end, type)}
    {coroutine.resume(coroutine.create(function() coroutine.yield(redis.call($C)) end))}
    redis.error_reply($S)¦redis.status_reply($S)¦redis.sha1hex($S)¦redis.acl_check_cmd('get', $S)
    tostring($S)¦tonumber($S)¦{unpack({1, 2, 3}, 2)}¦{pcall(error, $S)}¦{pcall(error, {err = $S})}
    cjson.encode({$S, {a = $S}})¦cjson.decode(cjson.encode({$S, 1}))¦cjson.decode($S)
    cmsgpack.pack($S, {$S})¦{cmsgpack.unpack(cmsgpack.pack({$S, {$S}}))}
    struct.pack('>I2s', 258, $S)¦{struct.unpack('<hb', '\1\2\255')}
    bit.bxor(5, $S)¦bit.tohex(255, -4)¦bit.lshift(1, 31)
    {string.find($S, '%a')}¦{string.gsub($S, '%w', '%0%0')}¦string.rep($S, 2)¦table.concat({$S, 1})";

const COMMANDS: &str = "'get', KEYS[1]¦'set', KEYS[1], $S¦'incr', KEYS[1]¦'del', KEYS[1]
    'incrbyfloat', KEYS[1], 0.1¦'mget', KEYS[1], 'other'¦'set', 'other', $S¦'type', KEYS[1]
    'rpush', 'list', $S, $S¦'lrange', 'list', 0, -1¦'lpop', KEYS[1], 2¦'blpop', 'none', 0
    'hset', 'hash', 'field', $S¦'hgetall', 'hash'¦'sadd', 'set', 'member'¦'smembers', 'set'
    'zadd', 'ranks', 1.5, 'a'¦'zscore', 'ranks', 'a'¦'zrange', 'ranks', 0, -1, 'withscores'
    'expire', KEYS[1], 1000¦'echo', $S¦'ping'¦'get'¦'nosuch'¦'multi'¦'eval', 'return 1', 0";

/// A result is held before it is returned, because a tail call leaves no line to blame.
const BODIES: &str = "local v = $V return v¦local v = $V return v¦return redis.call($C)
    local v = $V¶return {v, $V}¦redis.setresp(3) local v = $V return v¦redis.call($C)¶return {$V}
    redis.setresp(3) return redis.call($C)¦error($S)¦¶error({err = $S})¦redis.setresp($S)
    undeclared = 1¦return undeclared¦redis.call = nil¦return 1 +¦return $S + 1
    math.randomseed(7) return {math.random(1000), math.random(-5, 5), tostring(math.random())}";

const SHEBANGS: &str = "¦¦¦¦¦¦#!lua¶¦#!lua flags=no-writes¶¦#!lua flags=allow-oom,allow-stale¶
    #!lua flags=other¶¦#!lua other¶¦#!other¶";

const FUNCTION_FLAGS: &str = "¦¦'no-writes'¦'no-writes', 'allow-stale'¦'allow-oom'¦'other'";
const INPUTS: &str = "1 a¦1 a 5¦1 b x 2.5¦2 a b 10¦1 list¦0¦2 a¦-1¦x";

const MANAGEMENT: &str = "SCRIPT FLUSH¦SCRIPT FLUSH ASYNC¦SCRIPT FLUSH NO¦SCRIPT HELP¦SCRIPT KILL
    FUNCTION LIST¦FUNCTION LIST WITHCODE¦FUNCTION LIST LIBRARYNAME *1¦FUNCTION LIST NO
    FUNCTION DELETE library0¦FUNCTION DELETE library1¦FUNCTION FLUSH SYNC¦FUNCTION FLUSH NO
    FUNCTION STATS¦FUNCTION HELP¦FUNCTION KILL¦FUNCTION LOAD text¦FUNCTION LOAD NO text";

/// One of the choices that `¦` and line breaks part, with its placeholders filled. `¶` is a line
/// break in a choice.
fn pick(random: &mut Rng, choices: &str) -> String {
    let choices = Vec::from_iter(choices.split(['¦', '\n']).map(str::trim));
    let mut parts = random.choice(choices).unwrap().split('$');
    let mut text = parts.next().unwrap().to_owned();
    for (kind, rest) in parts.map(|part| part.split_at(1)) {
        let choices = match kind {
            "V" => VALUES,
            "S" => SCALARS,
            _ => COMMANDS,
        };
        text += &(pick(random, choices) + rest);
    }
    text.replace('¶', "\n")
}

fn call(command: &str, subject: &str, rest: &str) -> Words {
    [words(command), vec![subject.into()], words(rest)].concat()
}

fn library(random: &mut Rng) -> String {
    let mut source = format!("#!lua name=library{}", random.u8(..2));
    for _ in 0..random.u8(1..3) {
        let (number, body) = (random.u8(..4), pick(random, BODIES));
        let callback = format!("function(KEYS, ARGV) {body} end");
        source += &if random.bool() {
            format!("\nredis.register_function('f{number}', {callback})")
        } else {
            format!(
                "\nserver.register_function{{function_name = 'f{number}', callback = {callback}, \
                 description = 'Text', flags = {{{}}}}}",
                pick(random, FUNCTION_FLAGS)
            )
        };
    }
    source
}

fn episode(random: &mut Rng) -> Vec<Words> {
    let mut calls = vec![words("SCRIPT FLUSH"), words("FUNCTION FLUSH")];
    for _ in 0..25 {
        let script = pick(random, SHEBANGS) + &pick(random, BODIES);
        let (sha, input) = (format!("{:x}", Sha1::digest(&script)), pick(random, INPUTS));
        match random.u8(..10) {
            0..5 => calls.push(call(&pick(random, "EVAL¦EVAL¦EVAL_RO"), &script, &input)),
            5 | 6 => calls.extend([
                call(&pick(random, "SCRIPT LOAD¦SCRIPT LOAD¦ECHO"), &script, ""),
                call(&pick(random, "SCRIPT EXISTS¦SCRIPT SHOW"), &sha, ""),
                call(&pick(random, "EVALSHA¦EVALSHA_RO"), &sha, &input),
            ]),
            7 | 8 => {
                let load = pick(random, "FUNCTION LOAD¦FUNCTION LOAD REPLACE");
                calls.push(call(&load, &library(random), ""));
                for name in ["f0", "f1", "F2", "f3"] {
                    calls.push(call(&pick(random, "FCALL¦FCALL¦FCALL_RO"), name, &input));
                }
            }
            _ => calls.push(words(&pick(random, MANAGEMENT))),
        }
    }
    calls
}

/// Each server lists libraries and their functions in its own order.
fn sorted(value: &Value) -> Value {
    match value {
        Value::Array(items) => {
            let mut items = Vec::from_iter(items.iter().map(sorted));
            if items.iter().all(|item| matches!(item, Value::Array(_) | Value::Map(_))) {
                items.sort_by_cached_key(show);
            }
            Value::Array(items)
        }
        Value::Map(pairs) => {
            Value::Map(pairs.iter().map(|(key, value)| (key.clone(), sorted(value))).collect())
        }
        other => other.clone(),
    }
}

#[test]
fn random_scripts_and_functions_agree_with_valkey() {
    compare(&Peer::start(VALKEY), "scripting", episode, |call, expected, found| {
        match call.get(1).map_or(&[][..], Vec::as_slice) {
            b"HELP" => matches!(found, Value::Array(lines) if !lines.is_empty()),
            b"LIST" => sorted(expected) == sorted(found),
            // Of two faults in a library, each server may name another.
            b"LOAD" if show(expected).ends_with("already exists") => {
                matches!(found, Value::Error(_))
            }
            _ => expected == found,
        }
    });
}

fn load_libraries(client: &mut Client) -> Value {
    let first =
        "#!lua name=first\nredis.register_function('echo', function(_, args) return args end)";
    // Long and regular enough to be stored compressed.
    let second = format!(
        "#!lua name=second\nredis.register_function{{function_name = 'length', description = 'é', \
         flags = {{'no-writes'}}, callback = function() return #'{}' end}}",
        "ab".repeat(5000)
    );
    for source in [first, &second] {
        assert!(matches!(client.call_args(&["FUNCTION", "LOAD", source]), Value::Bulk(_)));
    }
    sorted(&client.call("FUNCTION LIST WITHCODE"))
}

#[track_caller]
fn expect_libraries(client: &mut Client, listing: &Value) {
    assert_eq!(&sorted(&client.call("FUNCTION LIST WITHCODE")), listing);
    client.check("FCALL echo 1 key a b", "['a' 'b']");
    client.check("FCALL_RO length 0", "10000");
}

#[test]
fn function_payloads_pass_both_ways() {
    let (server, valkey) = (Server::start(3, ""), Peer::start(VALKEY));
    let (mut from, mut to) = (server.client(), valkey.client_in(Resp2));
    let listing = load_libraries(&mut from);
    for _ in 0..2 {
        let Value::Bulk(payload) = from.call("FUNCTION DUMP") else { panic!("no payload") };
        from.check("FUNCTION FLUSH", "OK");
        assert_eq!(show(&to.call_args(&[&b"FUNCTION"[..], b"RESTORE", &payload])), "OK");
        expect_libraries(&mut to, &listing);
        (from, to) = (to, from);
    }
}

#[test]
fn snapshots_with_functions_pass_both_ways() {
    let start_valkey = |data: &DataDir| {
        let valkey = Peer::start_with(VALKEY, &["--dir", data.path().to_str().unwrap()]);
        valkey.client_in(Resp2).await_disk();
        valkey
    };
    let save_libraries = |mut client: Client| {
        let listing = load_libraries(&mut client);
        client.check("SAVE", "OK");
        listing
    };
    let (ours, theirs) = (DataDir::default(), DataDir::default());
    let listing = save_libraries(ours.start(3, "").client());
    expect_libraries(&mut start_valkey(&ours).client_in(Resp2), &listing);
    let listing = save_libraries(start_valkey(&theirs).client_in(Resp2));
    expect_libraries(&mut theirs.start(3, "").client(), &listing);
}
