//! Commands whose replies give away any slip in the order.

use pinion_protocol::encode_resp;
use pinion_store::KeyHash;

use super::cluster::Setup;

/// How many keys are always written together.
pub(super) const GROUP: usize = 9;
const LOOSE: usize = 10;

pub(super) struct Workload {
    random: fastrand::Rng,
    group: Vec<String>,
    loose: Vec<String>,
    lists: Vec<String>,
    /// Only commands on hashes reach these. To others, one whose fields have all expired may be there.
    hashes: Vec<String>,
    /// A stream, a JSON document and a Bloom filter.
    others: Vec<String>,
    /// Without stamps, borrowing can deadlock.
    borrows: bool,
    /// `DBSIZE` and notifications show when an expired key is removed, so a run has deadlines or those.
    deadlines: bool,
    values: usize,
}

impl Workload {
    pub(super) fn new(setup: Setup, mut random: fastrand::Rng) -> Self {
        // Names of one length, chosen for their shard, make a seed replay under any hash seed.
        let mut keys = |prefix: &str, count: usize| -> Vec<String> {
            let key = |index: usize| {
                let shard = random.usize(..setup.shards);
                let mut names = (0..).map(|attempt| format!("{prefix}{index}:{attempt:05}"));
                names
                    .find(|name| KeyHash::of(name.as_bytes()).shard(setup.shards) == shard)
                    .unwrap()
            };
            (0..count).map(key).collect()
        };
        let (group, loose, lists) = (keys("g", GROUP), keys("k", LOOSE), keys("l", 4));
        let hashes = keys("kh", 3);
        let others = keys("o", 3);
        Self {
            group,
            loose,
            lists,
            hashes,
            others,
            borrows: setup.stamps,
            deadlines: random.bool(),
            values: 0,
            random,
        }
    }

    /// One client's commands, encoded.
    pub(super) fn script(&mut self, commands: usize, tracks: bool) -> Vec<Vec<u8>> {
        let encode = |line: String| {
            let mut bytes = Vec::new();
            encode_resp(&line.split(' ').collect::<Vec<_>>(), &mut bytes);
            bytes
        };
        let (mut role, mut lines) = (self.random.u8(..4), Vec::new());
        if tracks {
            let options =
                ["", "", " NOLOOP", " OPTIN", " BCAST", " BCAST NOLOOP PREFIX k PREFIX l"];
            let options = self.random.choice(options).unwrap();
            lines.extend(["HELLO 3".into(), format!("CLIENT TRACKING ON{options}")]);
            // It may block, but does not subscribe, so that each command has one reply.
            role = if role == 0 { 0 } else { 3 };
        }
        while lines.len() < commands {
            match self.random.u8(..if self.borrows { 16 } else { 1 }) {
                8..11 => lines.push(self.list_command()),
                11 => lines.extend(self.transaction()),
                12 => lines.push(format!("PUBLISH news{} {}", self.values % 3, self.values)),
                13..15 if role == 0 => lines.push(self.blocking_command()),
                13 if role == 1 => lines.extend(self.subscription()),
                13 if role == 2 => lines.extend(self.change_of_rules()),
                15 => lines.push(self.call()),
                7 => lines.push(self.hash_command()),
                0..4 if tracks && lines[1].ends_with("OPTIN") => {
                    lines.push("CLIENT CACHING YES".into())
                }
                _ => lines.push(self.command()),
            }
        }
        lines.into_iter().map(encode).collect()
    }

    fn list_command(&mut self) -> String {
        self.values += 1;
        let [a, b] = [(); 2].map(|()| self.random.choice(&self.lists).unwrap());
        match self.random.u8(..10) {
            0..4 => format!("RPUSH {a} {}", self.values),
            4 => format!("LMOVE {a} {b} LEFT RIGHT"),
            5 => format!("RENAME {a} {b}"),
            6 => format!("LRANGE {a} 0 7"),
            7 => format!("EXISTS {}", self.lists.join(" ")),
            8 if self.random.bool() => format!("OBJECT ENCODING {a}"),
            _ => format!("DEL {a}"),
        }
    }

    fn hash_command(&mut self) -> String {
        self.values += 1;
        let (key, value) = (self.random.choice(&self.hashes).unwrap(), self.values);
        let [a, b] = [(); 2].map(|()| self.random.u8(..3));
        let millis = if self.deadlines { value % 6 } else { value % 6 * 1_000_000 };
        match self.random.u8(..10) {
            0..3 => format!("HSETEX {key} PX {millis} FIELDS 2 {a} {value} {b} {value}"),
            3 => format!("HPEXPIRE {key} {millis} LT FIELDS 2 {a} {b}"),
            4 => format!("HGETEX {key} PERSIST FIELDS 1 {a}"),
            5 => format!("HGETDEL {key} FIELDS 1 {a}"),
            6 => format!("HINCRBY {key} {a} 1"),
            7 => format!("HPTTL {key} FIELDS 2 {a} {b}"),
            8 => format!("HLEN {key}"),
            _ => format!("HGETALL {key}"),
        }
    }

    fn command_on_other_type(&mut self) -> String {
        let ([stream, document, filter], value) =
            ([0, 1, 2].map(|at| &self.others[at]), self.values);
        let references = self.random.choice(["KEEPREF", "DELREF", "ACKED"]).unwrap();
        match self.random.u8(..12) {
            0..3 => format!("XADD {stream} {references} MAXLEN 3 1-* n {value}"),
            3 => format!("XGROUP CREATE {stream} readers 0 MKSTREAM"),
            4 => format!("XREADGROUP GROUP readers one COUNT 2 STREAMS {stream} >"),
            5 => format!("XDELEX {stream} {references} IDS 1 1-{}", value % 4),
            6 => format!("XACKDEL {stream} readers {references} IDS 2 1-0 1-{}", value % 4),
            7 => format!("JSON.MERGE {document} $ {{\"n{}\":{value},\"n0\":null}}", value % 3),
            8 => format!("JSON.GET {document}"),
            9 => format!("BF.INSERT {filter} CAPACITY 2 ITEMS {value}"),
            10 => format!("BF.LOADCHUNK {filter} 9 {value}"),
            _ => format!("BF.SCANDUMP {filter} 1"),
        }
    }

    fn blocking_command(&mut self) -> String {
        let [a, b, c] = [(); 3].map(|()| self.random.choice(&self.lists).unwrap());
        match self.random.u8(..4) {
            0 => format!("BLPOP {a} 0"),
            1 => format!("BRPOP {a} {b} {c} 0"),
            _ => format!("BLMOVE {a} {b} LEFT LEFT 0"),
        }
    }

    fn transaction(&mut self) -> Vec<String> {
        let mut lines = Vec::new();
        if self.random.bool() {
            let [a, b, c] = [&self.loose, &self.lists, &self.hashes]
                .map(|keys| self.random.choice(keys).unwrap());
            lines.extend([format!("WATCH {a} {b} {c}"), self.command()]);
        }
        lines.push("MULTI".into());
        for _ in 0..self.random.u8(..6) {
            lines.push(match self.random.u8(..8) {
                0..3 => self.command(),
                3 => self.blocking_command(),
                4 => format!("PUBLISH news0 {}", self.values),
                5 => self.hash_command(),
                _ => self.list_command(),
            });
        }
        lines.push(if self.random.u8(..10) == 0 { "DISCARD" } else { "EXEC" }.into());
        lines
    }

    /// Each changes what other clients' commands do, alone or with a look at the data.
    fn change_of_rules(&mut self) -> Vec<String> {
        self.values += 1;
        let change = match self.random.u8(..6) {
            0 => "ACL SETUSER default -incrby".into(),
            1 => "ACL SETUSER default +@all".into(),
            2 => format!("CLIENT UNBLOCK {}", self.random.u8(1..24)),
            3 => format!("CONFIG SET list-max-listpack-size {}", self.random.u8(1..4)),
            _ => format!(
                "FUNCTION LOAD REPLACE #!lua\tname=marks\nredis.register_function('mark',\
                 function(keys)return(redis.call('set',keys[1],{},'get'))end)",
                self.values
            ),
        };
        match self.random.bool() {
            true => vec![self.list_command(), change],
            false => vec!["MULTI".into(), change, self.command(), "EXEC".into()],
        }
    }

    fn call(&mut self) -> String {
        self.values += 1;
        let [a, b] = [(); 2].map(|()| self.random.choice(&self.loose).unwrap());
        let (list, value) = (self.random.choice(&self.lists).unwrap(), self.values);
        // Keys among the other arguments could be on any shard, so those scripts take the lane.
        match self.random.u8(..4) {
            0 => format!("FCALL mark 1 {a}"),
            1 => format!("EVAL return(redis.call('rpush',ARGV[1],ARGV[2])) 0 {list} {value}"),
            2 => format!("EVAL return(redis.call('mget',unpack(ARGV))) 0 {}", self.group.join(" ")),
            _ => format!(
                "EVAL redis.call('del',ARGV[1])return(redis.call('set',ARGV[2],ARGV[3],'get')) \
                 0 {a} {b} {value}"
            ),
        }
    }

    fn subscription(&mut self) -> Vec<String> {
        let line = match self.random.u8(..8) {
            0..3 => format!("SUBSCRIBE news{}", self.random.u8(..3)),
            3 => "PSUBSCRIBE news*".into(),
            4 if !self.deadlines => "PSUBSCRIBE __keyspace@*".into(),
            5 => "PUBSUB NUMSUB news0 news1".into(),
            6 => "PUNSUBSCRIBE".into(),
            _ => "UNSUBSCRIBE".into(),
        };
        // The reply to HELLO holds the client's number, which is the same in a serial run.
        vec!["HELLO 3".into(), line]
    }

    fn command(&mut self) -> String {
        self.values += 1;
        let value = self.values;
        let [a, b, c] = [(); 3].map(|()| self.random.choice(&self.loose).unwrap());
        match self.random.usize(..if self.borrows { 28 } else { 19 }) {
            0..3 => {
                let pairs = self.group.iter().map(|key| format!(" {key} g{value}"));
                format!("MSET{}", pairs.collect::<String>())
            }
            3..6 => format!("MGET {}", self.group.join(" ")),
            6 => format!("SET {a} {value} GET"),
            7 => format!("GET {a}"),
            8 => format!("INCRBY {a} {value}"),
            9 => format!("MGET {a} {b} {c}"),
            10 => format!("MSET {a} {value} {b} {value}"),
            11 => format!("DEL {a} {b}"),
            12 => format!("EXISTS {a} {b} {c}"),
            13 if self.deadlines => format!("PEXPIRE {a} {}", 1 + value % 5),
            13 => "DBSIZE".into(),
            14 => format!("PTTL {a}"),
            15 => format!("SELECT {}", usize::from(value.is_multiple_of(4))),
            16 => format!("MOVE {a} {}", value % 2),
            17 if value.is_multiple_of(8) && self.borrows => "FLUSHDB".into(),
            17 | 18 => format!("GETDEL {a}"),
            19 | 20 => format!("RENAME {a} {b}"),
            21 => format!("MSETNX {a} {value} {b} {value} {c} {value}"),
            23 if value.is_multiple_of(4) => "SWAPDB 0 1".into(),
            24 if self.deadlines => {
                format!("MSETEX 2 {a} {value} {b} {value} PX {}", 1 + value % 5)
            }
            24 => format!("MSETEX 2 {a} {value} {b} {value} {}", ["NX", "XX"][value % 2]),
            25 => format!("BITOP {} {a} {b} {c}", ["DIFF", "DIFF1", "ANDOR", "ONE"][value % 4]),
            26 | 27 => self.command_on_other_type(),
            _ => format!("COPY {a} {b} REPLACE"),
        }
    }
}
