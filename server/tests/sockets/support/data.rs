//! Data that outlives a server: its directory, a sample of every type, and a way to compare it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Client, Inspect, Process, Server, Value, pinion, show};

/// The databases that [`Client::fill`] uses and [`Client::contents`] reads.
const DATABASES: [usize; 3] = [15, 1, 0];

/// A `dir` for one server after another.
pub struct DataDir(TempDir);

impl Default for DataDir {
    fn default() -> Self {
        Self(tempfile::tempdir().unwrap())
    }
}

impl DataDir {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn snapshot(&self) -> PathBuf {
        self.path().join("dump.rdb")
    }

    /// Adds the directory to `flags`, and turns save points off unless they set some.
    pub fn flags(&self, flags: &str) -> String {
        let save = if flags.contains("--save") { "" } else { "--save ''" };
        format!("{save} {flags} --dir '{}'", self.path().display())
    }

    /// Dropping the server kills it, with no chance to save.
    pub fn start(&self, shards: usize, flags: &str) -> Server {
        Server::start(shards, &self.flags(flags))
    }

    /// The output of a server that fails to start, and leaves the files as they were.
    #[track_caller]
    pub fn refusal(&self, flags: &str) -> String {
        let before = self.files();
        let flags = self.flags(&format!("{flags} --shards 2 --port 0 --unixsocket s"));
        let mut process = Process::spawn(pinion(&flags));
        assert_eq!(process.wait().code(), Some(1));
        assert!(self.files() == before, "the files have changed");
        process.output()
    }

    /// Every file that is not empty, at any depth.
    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let (mut files, mut pending) = (BTreeMap::new(), vec![self.path().to_owned()]);
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            } else if path.is_file() {
                files.insert(path.clone(), fs::read(path).unwrap());
            }
        }
        files.retain(|_, bytes| !bytes.is_empty());
        files
    }
}

/// The type, deadline and value of each key, by database and name.
#[derive(PartialEq)]
pub struct Contents(BTreeMap<(usize, String), String>);

/// These are for RESP2 clients, and leave them in database 0.
impl Client {
    /// Sends the commands as a pipeline. None may fail.
    #[track_caller]
    pub fn apply(&mut self, commands: &[impl AsRef<str>]) {
        for (command, reply) in commands.iter().zip(self.pipeline(commands)) {
            let command = command.as_ref();
            assert!(!matches!(reply, Value::Error(_)), "{command:.80}: {}", show(&reply));
        }
    }

    /// Sets `count` keys to values of 100 bytes.
    pub fn fill_strings(&mut self, prefix: &str, count: usize) {
        let sets = Vec::from_iter((0..count).map(|key| format!("SET {prefix}{key} {key:x>100}")));
        sets.chunks(500).for_each(|batch| self.apply(batch));
    }

    /// Stores every type, in the sizes that Redis encodes differently, with and without deadlines.
    pub fn fill(&mut self) {
        for database in DATABASES {
            let mut commands = vec![
                format!("SELECT {database}"),
                format!("MSET '' empty empty '' database {database} padded 007 negative -70000"),
                format!("MSET wide {} repetitive {}", i64::MIN, "ab".repeat(20_000)),
                r#"SET "\x00\xff\r\n" "\xfe\x00\r\n" EX 100000"#.into(),
                "PFADD visitors a b c".into(),
                "ZADD extremes -inf low inf high 1e-300 tiny 0.1 tenth".into(),
            ];
            for size in [1, 20, 700] {
                for (name, command, item) in [
                    ("list", "RPUSH", "item# #"),
                    ("set", "SADD", "member#"),
                    ("integers", "SADD", "-1#"),
                    ("hash", "HSET", "field# #"),
                    ("zset", "ZADD", "#.5 member#"),
                ] {
                    let items = (0..size).map(|n| item.replace('#', &n.to_string()));
                    let items = Vec::from_iter(items).join(" ");
                    commands.push(format!("{command} {name}{size} {items}"));
                    if size == 20 {
                        commands.push(format!("PEXPIRE {name}{size} 123456789"));
                    }
                }
            }
            self.apply(&commands);
        }
    }

    /// Stores hashes whose fields have deadlines, in the sizes that are encoded or loaded differently.
    pub fn fill_timed_hashes(&mut self) {
        for (size, width) in [(1, 1), (20, 5), (700, 5), (2, 3000), (2000, 300)] {
            let mut random = fastrand::Rng::with_seed(1);
            let write = |field: u64| {
                let text = String::from_iter((0..width).map(|_| random.alphanumeric()));
                let millis = 100_000_000 + field * 1001;
                // Redis 7.4 has no `HSETEX`.
                let timed = if field % 3 == 1 { "none".into() } else { field.to_string() };
                [
                    format!("HSET timed{size} {field} {text}"),
                    format!("HPEXPIRE timed{size} {millis} FIELDS 1 {timed}"),
                ]
            };
            self.apply(&Vec::from_iter((0..size).flat_map(write)));
        }
        self.apply(&["PEXPIRE timed20 123456789"]);
    }

    pub fn contents(&mut self) -> Contents {
        let mut contents = BTreeMap::new();
        for database in DATABASES {
            self.check(&format!("SELECT {database}"), "OK");
            for key in self.call("KEYS *").items() {
                let Value::Bulk(name) = key else { panic!("not a key: {}", show(key)) };
                contents.insert((database, show(key)), self.describe(name));
            }
        }
        Contents(contents)
    }

    #[track_caller]
    pub fn expect_contents(&mut self, expected: &Contents) {
        let (found, expected) = (self.contents().0, &expected.0);
        for key in expected.keys().chain(found.keys()) {
            let [found, expected] =
                [&found, expected].map(|all| all.get(key).map_or("nothing", String::as_str));
            assert!(found == expected, "{key:?} holds {found:.200}, not {expected:.200}");
        }
    }

    fn describe(&mut self, key: &[u8]) -> String {
        let mut ask = |command: &str| {
            let words =
                command.split(' ').map(|word| if word == "#" { key } else { word.as_bytes() });
            self.call_args(&Vec::from_iter(words))
        };
        let sorted = |reply: Value, width: usize| {
            let group = |items: &[Value]| String::from_iter(items.iter().map(show));
            let mut groups = Vec::from_iter(reply.items().chunks(width).map(group));
            groups.sort();
            groups.join(" ")
        };
        let (kind, deadline) = (ask("TYPE #").text(), ask("PEXPIRETIME #").integer());
        let value = match kind.as_str() {
            "string" => show(&ask("GET #")),
            "list" => show(&ask("LRANGE # 0 -1")),
            "set" => sorted(ask("SMEMBERS #"), 1),
            "hash" => sorted(ask("HGETALL #"), 2) + &self.field_deadlines(key),
            "zset" => {
                // Servers spell the same score differently.
                let score = |text: &Value| text.text().parse::<f64>().unwrap();
                let pair = |pair: &[Value]| format!("{} {:e} ", show(&pair[0]), score(&pair[1]));
                ask("ZRANGE # 0 -1 WITHSCORES").items().chunks(2).map(pair).collect()
            }
            "stream" => show(&ask("XRANGE # - +")) + &show(&ask("XINFO GROUPS #")),
            _ => panic!("add a command that reads a {kind}"),
        };
        format!("{kind} until {deadline}: {value}")
    }

    /// Empty if no field has one, as on a server without field expiry.
    fn field_deadlines(&mut self, key: &[u8]) -> String {
        let names = self.call_args(&[b"HKEYS", key]);
        let count = names.items().len().to_string();
        let mut call = vec![b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()];
        call.extend(names.items().iter().map(|name| match name {
            Value::Bulk(name) => &name[..],
            other => panic!("not a field: {}", show(other)),
        }));
        let Value::Array(deadlines) = self.call_args(&call) else { return String::new() };
        let timed = names.items().iter().zip(deadlines).filter(|(_, at)| at.integer() != -1);
        let mut timed = Vec::from_iter(
            timed.map(|(name, at)| format!(" {} until {}", show(name), at.integer())),
        );
        timed.sort();
        timed.concat()
    }

    /// Waits until no snapshot or rewrite is running or due, and the last of each has succeeded.
    #[track_caller]
    pub fn await_disk(&mut self) {
        self.await_info(
            "loading:0 rdb_bgsave_in_progress:0 aof_rewrite_in_progress:0 aof_rewrite_scheduled:0 \
             rdb_last_bgsave_status:ok aof_last_bgrewrite_status:ok",
        );
    }
}
