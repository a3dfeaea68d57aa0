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
    /// Without stamps, borrowing can deadlock.
    borrows: bool,
    /// `DBSIZE` counts expired keys until they are removed, so a run has deadlines or has that.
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
        let (group, loose) = (keys("g", GROUP), keys("k", LOOSE));
        Self { group, loose, borrows: setup.stamps, deadlines: random.bool(), values: 0, random }
    }

    /// One client's commands, encoded.
    pub(super) fn script(&mut self, commands: usize) -> Vec<Vec<u8>> {
        let encode = |line: String| {
            let mut bytes = Vec::new();
            encode_resp(&line.split(' ').collect::<Vec<_>>(), &mut bytes);
            bytes
        };
        (0..commands).map(|_| self.command()).map(encode).collect()
    }

    fn command(&mut self) -> String {
        self.values += 1;
        let value = self.values;
        let [a, b, c] = [(); 3].map(|()| self.random.choice(&self.loose).unwrap());
        match self.random.usize(..if self.borrows { 24 } else { 19 }) {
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
            17 if value.is_multiple_of(8) => "FLUSHDB".into(),
            17 | 18 => format!("GETDEL {a}"),
            19 | 20 => format!("RENAME {a} {b}"),
            21 => format!("MSETNX {a} {value} {b} {value} {c} {value}"),
            23 if value.is_multiple_of(4) => "SWAPDB 0 1".into(),
            _ => format!("COPY {a} {b} REPLACE"),
        }
    }
}
