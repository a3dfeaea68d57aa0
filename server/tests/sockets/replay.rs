//! Replaying the log gives the same data, whichever commands wrote it and however they ran.

use rustix::process::Signal;

use crate::support::*;

/// `K` is a key, `M` a member or value, and `N` a small number.
const WRITES: &str = "SET K M; SET K M PX 9N; SET K N EX 90N GET; SET K M KEEPTTL; SET K M PXAT 5; \
    SETEX K 90N M; PSETEX K 1N M; SETNX K M; GETSET K M; GETDEL K; GETEX K PX 9N; GETEX K PERSIST; \
    DELIFEQ K M; APPEND K M; SETRANGE K N M; INCR K; DECR K; INCRBY K N; DECRBY K N; \
    INCRBYFLOAT K 0.N; MSET K M K N; MSETNX K M K M; DEL K K; UNLINK K; RENAME K K; RENAMENX K K; \
    COPY K K REPLACE; MOVE K 1; SWAPDB 0 1; EXPIRE K 90N GT; PEXPIRE K N; EXPIREAT K N; \
    PEXPIREAT K 99999999999999N; PERSIST K; LPUSH K M M; RPUSH K N N; LPUSHX K M; RPUSHX K M; LPOP K; \
    RPOP K 2; LSET K 0 M; LINSERT K AFTER M M; LREM K 1 M; LTRIM K 0 N; LMOVE K K LEFT RIGHT; \
    RPOPLPUSH K K; LMPOP 2 K K LEFT; BLPOP K K 0.001; BRPOP K 0.001; BLMOVE K K LEFT LEFT 0.001; \
    BRPOPLPUSH K K 0.001; BLMPOP 0.001 1 K RIGHT; SADD K M M M N; SREM K M; SPOP K; SPOP K N; \
    SMOVE K K M; SUNIONSTORE K K K; SINTERSTORE K K K; SDIFFSTORE K K K; SORT K BY K* ALPHA STORE K; \
    HSET K M N; HMSET K M M; HSETNX K M M; HDEL K M; HINCRBY K M N; HINCRBYFLOAT K M 0.N; \
    HEXPIRE K 90N NX FIELDS 2 M M; HPEXPIRE K N FIELDS 2 M M; HEXPIREAT K N FIELDS 1 M; \
    HPEXPIREAT K 99999999999999N GT FIELDS 1 M; HPERSIST K FIELDS 2 M M; HGETDEL K FIELDS 1 M; \
    HGETEX K PX 9N FIELDS 2 M M; HGETEX K PERSIST FIELDS 1 M; HSETEX K PX N FIELDS 2 M N M N; \
    HSETEX K FNX EX 90N FIELDS 1 M N; HSETEX K KEEPTTL FIELDS 1 M N; HSETEX K PXAT 5 FIELDS 1 M N; \
    ZADD K 0.N M N M; ZINCRBY K 0.N M; ZREM K M; ZPOPMIN K; ZPOPMAX K; ZMPOP 1 K MIN; \
    BZPOPMIN K K 0.001; BZPOPMAX K 0.001; BZMPOP 0.001 1 K MAX; ZREMRANGEBYRANK K 0 0; \
    ZREMRANGEBYSCORE K 0 0.N; ZREMRANGEBYLEX K [a [b; ZUNIONSTORE K 2 K K; ZINTERSTORE K 2 K K; \
    ZDIFFSTORE K 2 K K; ZRANGESTORE K K 0 N; SETBIT K N 1; BITOP OR K K K; \
    BITFIELD K OVERFLOW FAIL INCRBY u2 9N 9; PFADD K M; PFMERGE K K; GEOADD K 1.N 2.N M; \
    GEOSEARCHSTORE K K FROMLONLAT 1 2 BYRADIUS 90 km; GEORADIUS K 1 2 90 km STORE K; \
    GEORADIUSBYMEMBER K M 90 km STOREDIST K; SINTER K K; GET K; XADD xN * M N; \
    XADD xN maxlen ~ 1N * M N; XADD xN N M N; XDEL xN N; XTRIM xN maxlen N; XSETID xN 9999999999999N; \
    XGROUP CREATE xN g 0 MKSTREAM; XGROUP CREATE xN gN 0; XGROUP DESTROY xN gN; XGROUP SETID xN g N; \
    XGROUP CREATECONSUMER xN g M; XGROUP DELCONSUMER xN g M; XREADGROUP GROUP g M COUNT 2 STREAMS xN >; \
    XACK xN g N; XCLAIM xN g M 0 N FORCE; XAUTOCLAIM xN g M 0 0 COUNT 1; BF.ADD bN M; BF.MADD bN M N; \
    BF.RESERVE bN 0.1 N; BF.INSERT bN CAPACITY N ITEMS M; JSON.SET jN $ '[1,[true],\"a\",2]' NX; \
    JSON.MSET jN $[0] N jN $[3] N; JSON.DEL jN $[5]; JSON.FORGET jN $[1][2]; JSON.CLEAR jN $[3]; \
    JSON.ARRAPPEND jN $ N; JSON.ARRINSERT jN $[1] 1 N; JSON.ARRPOP jN $[1] 1; JSON.ARRTRIM jN $ 0 6; \
    JSON.STRAPPEND jN $[2] '\"b\"'; JSON.NUMINCRBY jN $[0] 0.N; JSON.NUMMULTBY jN $[3] 1.N; \
    MSETEX 2 K M K N PX 9N; MSETEX 2 K M K M XX KEEPTTL; MSETEX 2 K M K M PXAT 5; BITOP ONE K K K; \
    PFDEBUG todense K; XDELEX xN delref IDS 2 N N; XACKDEL xN g acked IDS 2 N N; \
    XTRIM xN maxlen N acked; XADD xN delref maxlen ~ N * M N; BF.LOADCHUNK bN N M; \
    JSON.MERGE jN $[4] '{\"a\":{\"b\":null}}'; JSON.NUMPOWBY jN $[0] 1.N; \
    JSON.TOGGLE jN $[1][0]; EVAL redis.call(ARGV[1],ARGV[2]) 0 spop K";
/// They are tested with the other files, and would leave little to compare here.
const LEFT_OUT: [&str; 10] = [
    "flushall",
    "flushdb",
    "migrate",
    "restore",
    "restore-asking",
    "bf.load",
    "function|load",
    "function|delete",
    "function|flush",
    "function|restore",
];
const KEYS: usize = 150;

fn call(random: &mut fastrand::Rng, template: &str) -> String {
    let (name, rest) = template.split_once(' ').unwrap();
    let mut fill = |word: &str| match word {
        "K" | "K*" => word.replace('K', &format!("k{}", random.usize(..KEYS))),
        "M" => format!("m{}", random.u8(..6)),
        _ if word.ends_with('N') && word != "MIN" => {
            word.replace('N', &random.u8(1..10).to_string())
        }
        _ => word.into(),
    };
    format!("{name} {}", Vec::from_iter(rest.split(' ').map(&mut fill)).join(" "))
}

fn contents(server: &Server) -> Vec<String> {
    let reads = [
        // First, since it removes a hash whose fields have all expired.
        "HGETALL K",
        "PEXPIRETIME K",
        "GET K",
        "LRANGE K 0 -1",
        "SORT_RO K ALPHA",
        "HPEXPIRETIME K FIELDS 6 m0 m1 m2 m3 m4 m5",
        "ZRANGE K 0 -1 WITHSCORES",
    ];
    let each_key =
        (0..KEYS).flat_map(|key| reads.map(|read| read.replace(" K", &format!(" k{key}"))));
    let others = ["XRANGE x# - +", "XINFO GROUPS x#", "XPENDING x# g", "JSON.GET j#", "DUMP b#"];
    let numbered = |key| others.map(|read| read.replace('#', &format!("{key}")));
    let each_key = each_key.chain((1..10).flat_map(numbered));
    let commands = ["SELECT 0", "SELECT 1"]
        .map(|select| [select.to_owned()].into_iter().chain(each_key.clone()));
    let commands = Vec::from_iter(commands.into_iter().flatten());
    let replies = server.client().pipeline(&commands);
    commands
        .iter()
        .zip(replies)
        .map(|(command, reply)| format!("{command} {}", show(&reply)))
        .collect()
}

#[test]
fn every_write_command_replays_to_the_same_data() {
    let templates = Vec::from_iter(WRITES.split("; "));
    for (seed, (before, after)) in [(1, 3), (5, 1), (7, 2)].into_iter().enumerate() {
        let directory = tempfile::tempdir().unwrap();
        let flags = format!("--appendonly yes --dir {}", directory.path().display());
        let (mut server, mut random) =
            (Server::start(before, &flags), fastrand::Rng::with_seed(seed as u64));
        let mut client = server.client();
        let writes = client.call("COMMAND LIST FILTERBY ACLCAT write");
        assert!(writes.items().len() > 50, "{}", show(&writes));
        for name in writes.items().iter().map(Value::text) {
            let is_it = |template: &&str| {
                template.starts_with(&format!("{} ", name.to_uppercase().replace('|', " ")))
            };
            assert!(
                templates.iter().any(is_it) || LEFT_OUT.contains(&name.as_str()),
                "{name} is not covered"
            );
        }
        for batch in 0..150 {
            let draw = |_| {
                let template = random.choice(&templates).unwrap();
                call(&mut random, template)
            };
            let commands = Vec::from_iter((0..40).map(draw));
            let (start, end): (&[&str], &[&str]) = match batch % 3 {
                _ if batch == 40 => (&["BGREWRITEAOF"], &[]),
                0 => (&[], &[]),
                1 => (&["MULTI"], &["EXEC"]),
                _ => (&["WATCH other", "MULTI"], &["EXEC"]),
            };
            let all = start.iter().copied().chain(commands.iter().map(String::as_str));
            client.pipeline(&Vec::from_iter(all.chain(end.iter().copied())));
        }
        // The short deadlines pass.
        std::thread::sleep(std::time::Duration::from_millis(110));
        let expected = contents(&server);
        assert!(client.info_number("rdb_changes_since_last_save") > 0, "no write has succeeded");
        server.signal(Signal::TERM);
        assert!(server.wait().success());
        drop(server);
        for (found, expected) in contents(&Server::start(after, &flags)).iter().zip(&expected) {
            assert_eq!(found, expected, "seed {seed}");
        }
    }
}
