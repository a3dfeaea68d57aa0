//! Values that move to and from real servers, in `DUMP` payloads and in their snapshots.

use std::fs;

use pinion_store::rdb::{self, ReadOptions};

use crate::peers::{DEBIAN_REDIS, Peer, REDIS, REDIS_8_6, REDIS_8_8, VALKEY};
use crate::support::*;

const PROGRAMS: [&str; 5] = [VALKEY, REDIS, DEBIAN_REDIS, REDIS_8_6, REDIS_8_8];
/// A command that fills a key, the arguments for one element, and a command that reads it all.
const TYPES: [(&str, &str, &str); 5] = [
    ("SET", "", "GET KEY"),
    ("RPUSH", "", "LRANGE KEY 0 -1"),
    ("SADD", "", "SMEMBERS KEY"),
    ("HSET", "field", "HGETALL KEY"),
    ("ZADD", "score", "ZRANGE KEY 0 -1 WITHSCORES"),
];

/// Elements that lead to each of the encodings.
fn samples() -> Vec<Vec<String>> {
    let powers = |bits: u32| (0..bits).flat_map(|bit| [(1 << bit) - 1, -1_i64 << bit]);
    let numbers = |bits| Vec::from_iter(powers(bits).map(|number| number.to_string()));
    let mut random = fastrand::Rng::with_seed(1);
    let mut noise = |len| String::from_iter((0..len).map(|_| random.alphanumeric()));
    vec![
        vec![String::new()],
        vec!["a".into(), "007".into(), "-0".into(), "\r\n\0é".into()],
        numbers(7),
        numbers(15),
        numbers(31),
        numbers(63),
        [numbers(30), numbers(63).split_off(100), vec!["text".into()]].concat(),
        vec!["compressible ".repeat(4), "ab".repeat(5000)],
        // Around the sizes at which a listpack's lengths take another byte.
        [63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379].map(&mut noise).into(),
        Vec::from_iter((0..3000).map(|number| format!("member:{number}"))),
    ]
}

/// Stores each sample as each type. Returns the keys, with the commands that read them.
fn fill(client: &mut Client) -> Vec<(String, String)> {
    const SCORES: [&str; 8] = ["1", "-inf", "0.1", "inf", "-7", "5e-324", "1e300", "4294967296"];
    let mut keys = Vec::new();
    for (sample, elements) in samples().into_iter().enumerate() {
        for (command, detail, query) in TYPES {
            let key = format!("{command}:{sample}");
            let mut args = vec![command, &key];
            for (element, score) in elements.iter().zip(SCORES.iter().cycle()) {
                match detail {
                    "field" => args.push(element),
                    "score" => args.push(score),
                    _ if command == "SET" => args.truncate(2),
                    _ => {}
                }
                args.push(element);
            }
            assert!(!matches!(client.call_args(&args), Value::Error(_)), "{key}");
            let query = query.replace("KEY", &key);
            keys.push((key, query));
        }
    }
    keys
}

/// RESP3 has scores as doubles, whose spelling differs between servers.
fn contents(client: &mut Client, query: &str) -> Value {
    let mut value = client.call(query);
    match &mut value {
        Value::Set(members) => members.sort_by_cached_key(show),
        Value::Map(pairs) => pairs.sort_by_cached_key(|(field, _)| show(field)),
        _ => {}
    }
    value
}

pub fn dump(client: &mut Client, key: &str) -> Vec<u8> {
    let Value::Bulk(payload) = client.call_args(&["DUMP", key]) else { panic!("no {key}") };
    payload.to_vec()
}

fn move_everything(from: &mut Client, to: &mut Client, program: &str) {
    from.check("FLUSHALL", "OK");
    to.check("FLUSHALL", "OK");
    for (key, query) in fill(from) {
        let reply = to.call_args(&[&b"RESTORE"[..], key.as_bytes(), b"0", &dump(from, &key)]);
        assert_eq!(show(&reply), "OK", "{key} with {program}");
        assert!(contents(to, &query) == contents(from, &query), "{key} with {program}");
    }
}

#[test]
fn every_type_moves_in_both_directions() {
    let server = Server::start(3, "");
    for program in PROGRAMS {
        let peer = Peer::start(program);
        move_everything(&mut server.client_in(Respb), &mut peer.client_in(Resp3), program);
        move_everything(&mut peer.client_in(Resp3), &mut server.client_in(Respb), program);
    }
}

#[test]
fn restore_has_the_replies_and_events_of_valkey() {
    const CALLS: &str = "DUMP k; RESTORE k 0 GOOD; RESTORE k 0 GOOD; RESTORE k x BAD; TTL k
        RESTORE k 100000 GOOD replace; TTL k; RESTORE k 0 GOOD REPLACE ABSTTL; TTL k
        RESTORE k 4000000000000 GOOD ABSTTL REPLACE; PEXPIRETIME k; RESTORE k 0 BAD REPLACE; GET k
        RESTORE k 1 GOOD ABSTTL REPLACE; EXISTS k; RESTORE k 1 GOOD ABSTTL; RESTORE k -1 BAD
        RESTORE k x BAD; RESTORE k 0 x; RESTORE k 0; RESTORE k 0 GOOD what; RESTORE k 0 EMPTY
        RESTORE k 0 GOOD IDLETIME; RESTORE k 0 GOOD IDLETIME -1; RESTORE k 0 GOOD IDLETIME x
        RESTORE k 0 GOOD FREQ; RESTORE k 0 GOOD FREQ -1; RESTORE k 0 GOOD FREQ 256
        RESTORE k 0 GOOD FREQ 1 IDLETIME 1; RESTORE k 0 GOOD IDLETIME 1 FREQ 1
        RESTORE k 0 GOOD IDLETIME 1 IDLETIME 2; RESTORE k 0 GOOD FREQ 255 REPLACE
        RESTORE k 0 UNKNOWN REPLACE; EXISTS k";
    let (server, valkey) = (Server::start(2, ""), Peer::start(VALKEY));
    let mut parties =
        [[(); 2].map(|()| server.client_in(Resp3)), [(); 2].map(|()| valkey.client_in(Resp3))];
    for [client, listener] in &mut parties {
        client.check("CONFIG SET notify-keyspace-events KAnm", "OK");
        listener.call("SUBSCRIBE __keyspace@0__:k");
    }
    let (good, empty, unknown) = (payload(b"\0\x01v"), payload(b"\x02\0"), payload(b"\x63\0"));
    let bad = [b"\0\x01w", &good[3..]].concat();
    for call in CALLS.split([';', '\n']) {
        let args = Vec::from_iter(call.split_whitespace().map(|word| match word {
            "GOOD" => &good[..],
            "BAD" => &bad,
            "EMPTY" => &empty,
            "UNKNOWN" => &unknown,
            word => word.as_bytes(),
        }));
        let [ours, theirs] = parties.each_mut().map(|[client, listener]| {
            let reply = show(&client.call_args(&args));
            listener.send("PING");
            let heard = std::iter::repeat_with(|| show(&listener.read()));
            (reply, Vec::from_iter(heard.take_while(|frame| frame != "PONG")))
        });
        assert_eq!(ours, theirs, "{call}");
    }
    // Valkey's deadline wraps into the past here.
    let (ours, longest) = (&mut parties[0][0], i64::MAX.to_string());
    ours.call_args(&[&b"RESTORE"[..], b"lasting", longest.as_bytes(), &good]);
    ours.check("PEXPIRETIME lasting", &longest);
}

fn payload(body: &[u8]) -> Vec<u8> {
    let covered = [body, b"\x09\0"].concat();
    let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&covered);
    [&covered[..], &checksum.to_le_bytes()].concat()
}

#[test]
fn their_snapshots_are_read_past_what_is_unsupported() {
    let server = Server::start(3, "");
    // These policies add an idle time or a frequency to each key.
    for (program, policy) in PROGRAMS.into_iter().zip(["allkeys-lru", "allkeys-lfu"].repeat(3)) {
        let peer = Peer::start_with(program, &["--maxmemory-policy", policy]);
        let (mut ours, mut theirs) = (server.client_in(Respb), peer.client_in(Resp3));
        let keys = fill(&mut theirs);
        let unsupported = u64::from(program == REDIS_8_8);
        if program == REDIS_8_8 {
            theirs.check("ARSET array 0 short 12 1.5 'a longer string'", "4");
        }
        theirs.check("SAVE", "OK");
        let file = fs::read(peer.socket().with_file_name("dump.rdb")).unwrap();

        let mut options =
            ReadOptions { databases: 1, skip_unsupported: false, drop_expired_before: None };
        match rdb::read(&mut &file[..], &options, &mut |_| {}) {
            Ok(_) => assert_eq!(unsupported, 0),
            Err(error) => assert!(error.to_string().contains("is an array"), "{error}"),
        }
        options.skip_unsupported = true;
        ours.check("FLUSHALL", "OK");
        let summary = rdb::read(&mut &file[..], &options, &mut |run| ours.write(run)).unwrap();
        assert_eq!((summary.keys, summary.skipped), (keys.len() as u64, unsupported), "{program}");
        ours.send("PING");
        while show(&ours.read()) != "PONG" {}
        for (key, query) in keys {
            let same = contents(&mut ours, &query) == contents(&mut theirs, &query);
            assert!(same, "{key} from {program}");
        }
    }
}
