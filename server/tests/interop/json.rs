//! The JSON commands and their records, against RedisJSON.

use fastrand::Rng;

use crate::differential::generated::{Words, compare};
use crate::peers::Peer;
use crate::support::*;

const NAMES: &str = "a b c d-e";
const NUMBERS: &str = "0 1 2 -1 3 1.0 0.5 -2.5";
const SCALARS: &str =
    r#"null true false true "" "a" "ab" "b" "é\n\"\u0001" 1e16 1e-7 0.00001 -0.0"#;
const INDEXES: &str = "0 0 1 1 2 -1 -2 5 -5";
const MALFORMED: &str = "$[ $. $.. $.a[01] $[::0] $[?()] $['a',0] .[ a. $.a* $[?(@=1)]";

/// What a path may select.
#[derive(Clone, Copy)]
enum Reach {
    One,
    /// Values of which none holds another.
    Apart,
    Nested,
    Filtered,
}

struct Generator<'a>(&'a mut Rng);

impl Generator<'_> {
    fn pick(&mut self, words: &str) -> String {
        self.0.choice(Vec::from_iter(words.split_whitespace())).unwrap().into()
    }

    fn value(&mut self, depth: usize) -> String {
        match self.0.u8(..if depth == 0 { 2 } else { 5 }) {
            0 => self.pick(NUMBERS),
            1 => self.pick(SCALARS),
            _ => self.container(depth),
        }
    }

    fn container(&mut self, depth: usize) -> String {
        let is_object = self.0.bool();
        let items = Vec::from_iter((0..self.0.usize(..6)).map(|_| {
            let name = if is_object { format!("\"{}\":", self.pick(NAMES)) } else { String::new() };
            name + &self.value(depth - 1)
        }));
        if is_object {
            format!("{{{}}}", items.join(","))
        } else {
            format!("[{}]", items.join(","))
        }
    }

    fn patch(&mut self, depth: usize) -> String {
        let members = Vec::from_iter((0..self.0.usize(..4)).map(|_| {
            let value = match self.0.u8(..3) {
                0 => "null".into(),
                1 if depth > 0 => self.patch(depth - 1),
                _ => self.value(1),
            };
            format!("\"{}\":{value}", self.pick(NAMES))
        }));
        format!("{{{}}}", members.join(","))
    }

    fn path(&mut self, reach: Reach) -> String {
        if self.0.u8(..50) == 0 {
            return self.pick(MALFORMED);
        }
        let count = self.0.choice([0, 1, 1, 1, 2, 2, 3]).unwrap();
        let steps = String::from_iter((0..count).map(|_| self.step(reach)));
        match self.0.u8(..5) {
            0 | 1 if steps.is_empty() => ".".into(),
            0 if !steps.starts_with("..") => steps.trim_start_matches('.').into(),
            0 | 1 => steps,
            _ => format!("${steps}"),
        }
    }

    fn step(&mut self, reach: Reach) -> String {
        match self.0.u8(..[4, 8, 10, 13][reach as usize]) {
            0 | 1 => format!(".{}", self.pick(NAMES)),
            2 => self.pick(r#"['?'] ["?"]"#).replace('?', &self.pick(NAMES)),
            3 => format!("[{}]", self.pick(INDEXES)),
            4..=6 => self.pick(".* [*]"),
            7 => {
                self.pick("['b','a'] ['a','c','z'] [0,1] [2,0] [1:] [:2] [::2] [-2:] [1:-1] [3:1]")
            }
            8 | 9 => format!("..{}", self.pick("* * a b [0] ['c','a']")),
            _ => format!("{}[?({})]", self.pick(". . . .."), self.filter(2)),
        }
    }

    fn filter(&mut self, depth: usize) -> String {
        const PATHS: &str = "@ @ @ @.a @.b @[0] @.* @..c $.a $[0]";
        match self.0.u8(..if depth == 0 { 5 } else { 7 }) {
            0 => self.pick(PATHS),
            1 => self.pick(PATHS) + "=~" + &self.pick(r#""^a" 'b$' "(?i)A|B" "(" @.a"#),
            2..=4 => {
                let operands = self.0.choice([PATHS, NUMBERS, "'a' \"ab\" true null"]).unwrap();
                [PATHS, "== != != < <= > >=", operands].map(|words| self.pick(words)).join(" ")
            }
            5 => self.filter(depth - 1) + &self.pick("&& ||") + &self.filter(depth - 1),
            _ => format!("({})", self.filter(depth - 1)),
        }
    }

    /// Fills in the lower-case words of a command.
    fn call(&mut self, template: &str) -> Words {
        let word = |word| match word {
            "key" => self.pick("j j j j j j k k k k k k missing string"),
            "one" => self.path(Reach::One),
            "apart" => self.path(Reach::Apart),
            "nested" => self.path(Reach::Nested),
            "path" => self.path(Reach::Filtered),
            "descent" => self.pick("$..* $..a ..b $..[0] $.*..c"),
            "filter" => format!("$[?{}]", self.filter(2)),
            "array" => format!("[{}]", [0; 6].map(|_| self.value(1)).join(",")),
            "document" => self.container(3),
            "value" if self.0.u8(..30) == 0 => self.pick("x [1 {1:2}"),
            "value" => self.value(1),
            "number" => self.pick("1 2 -1 3 0.5 1.0 -2.5 0 true x"),
            "exponent" => self.pick("0 1 2 0.0 1.0 2.0 true x"),
            "patch" => self.patch(2),
            "text" => self.pick(r#""x" "é" "" "\n" 1 x"#),
            "index" => self.pick(INDEXES),
            "format" => self.pick("EXPAND EXPAND1 STRING STRINGS"),
            _ => word.to_owned(),
        };
        template.split(' ').map(word).map(String::into_bytes).collect()
    }
}

/// Writes get tamer paths than reads. RedisJSON goes wrong, or stops, if one change moves or replaces
/// the target of another; it keeps the first changes of a command that fails; and it cannot write
/// through a filter on an object. The key `l` holds an array.
const TEMPLATES: &str = "\
    JSON.SET key apart value,JSON.SET key one value,JSON.SET key apart value NX,\
    JSON.SET key apart value XX,JSON.SET j $ document,JSON.SET k . document FORMAT JSON,\
    JSON.SET l filter value,JSON.MSET j apart document k one array,JSON.MSET k $ value,\
    JSON.GET key,JSON.GET key path,JSON.GET key path,JSON.GET l filter,JSON.GET key path path,\
    JSON.GET key INDENT - NEWLINE / SPACE _ NOESCAPE path,JSON.GET key FORMAT format path,\
    JSON.MGET key key key path,JSON.RESP key,JSON.RESP key path,JSON.TYPE key,JSON.TYPE key path,\
    JSON.DEL key descent,JSON.FORGET key apart,JSON.DEL l filter,JSON.CLEAR key apart,\
    JSON.ARRAPPEND key nested value value,JSON.ARRINSERT key one index value,\
    JSON.ARRINSERT key apart 0 value value,JSON.ARRINDEX key path value,\
    JSON.ARRINDEX key path number index index,JSON.ARRLEN key,JSON.ARRLEN key path,\
    JSON.ARRPOP key,JSON.ARRPOP key apart index,JSON.ARRPOP key FORMAT format apart,\
    JSON.ARRTRIM key apart index index,JSON.OBJKEYS key,JSON.OBJKEYS key path,\
    JSON.OBJLEN key path,JSON.STRLEN key path,JSON.STRAPPEND key text,\
    JSON.STRAPPEND key nested text,JSON.NUMINCRBY key nested number,\
    JSON.NUMINCRBY l filter number,JSON.NUMMULTBY key nested number,JSON.TOGGLE key nested,\
    JSON.NUMPOWBY key nested exponent,JSON.MERGE key apart patch,JSON.MERGE key one patch,\
    JSON.MERGE key $ patch,JSON.MERGE key . value FORMAT JSON,JSON.DEBUG MEMORY key,\
    JSON.DEBUG MEMORY key path,JSON.DEBUG HELP";

pub fn episode(random: &mut Rng) -> Vec<Words> {
    const FRESH: &str = "JSON.MSET j $ document k $ document l $ array";
    let (mut generator, templates) = (Generator(random), Vec::from_iter(TEMPLATES.split(',')));
    let mut script = vec!["SET string 1", FRESH];
    for _ in 0..40 {
        let template = *generator.0.choice(&templates).unwrap();
        script.push(template);
        if ["JSON.DEL", "JSON.FORGET", "JSON.MERGE"].iter().any(|name| template.starts_with(name)) {
            // RedisJSON has now reordered members, and a reply to two paths is compared in any order.
            script.extend(["JSON.GET j . $", "JSON.GET k . $", "JSON.GET l", "DEL missing", FRESH]);
        }
    }
    script.push("JSON.MGET j k l missing .");
    script.into_iter().map(|template| generator.call(template)).collect()
}

/// RedisJSON sends maps in the order of a hash table.
fn sorted(value: &Value) -> Value {
    match value {
        Value::Array(items) => Value::Array(items.iter().map(sorted).collect()),
        Value::Map(pairs) => {
            let mut pairs =
                Vec::from_iter(pairs.iter().map(|(name, it)| (name.clone(), sorted(it))));
            pairs.sort_by_key(|(name, _)| name.text());
            Value::Map(pairs)
        }
        other => other.clone(),
    }
}

fn agree(call: &Words, expected: &Value, found: &Value) -> bool {
    let parse = |text: &[u8]| serde_json::from_slice::<serde_json::Value>(text).unwrap();
    match (expected, found) {
        (Value::Error(expected), Value::Error(found))
            if expected.starts_with(b"Error occurred") =>
        {
            found.starts_with(b"ERR the path is malformed")
        }
        // Each server has its own help, and its own sizes.
        (Value::Array(_), Value::Array(_)) if call[1] == b"HELP" => true,
        (Value::Array(expected), Value::Array(found)) if call[0] == b"JSON.DEBUG" => {
            expected.len() == found.len() && found.iter().all(|size| size.integer() > 0)
        }
        (Value::Integer(1..), Value::Integer(1..)) if call[0] == b"JSON.DEBUG" => true,
        (Value::Bulk(expected), Value::Bulk(found))
            if call[0] == b"JSON.GET" && call.len() == 4 =>
        {
            parse(expected) == parse(found)
        }
        _ => sorted(expected) == sorted(found),
    }
}

#[test]
fn generated_calls_get_the_modules_replies() {
    compare(&Peer::start_with_modules(&[]), "json", episode, agree);
}

/// Stores documents, and returns the command that reads them all.
fn fill(client: &mut Client) -> String {
    let mut random = Rng::with_seed(1);
    let mut documents = Vec::from_iter((0..30).map(|_| Generator(&mut random).value(4)));
    documents.push("[18446744073709551615,-9223372036854775808,1.7976931348623157e308]".into());
    documents.push("[".repeat(127) + &"]".repeat(127));
    documents.push(format!("\"{}\"", "long".repeat(20_000)));
    for (key, document) in documents.iter().enumerate() {
        assert_eq!(show(&client.call_args(&["JSON.SET", &key.to_string(), "$", document])), "OK");
    }
    format!("JSON.MGET {}.", String::from_iter((0..documents.len()).map(|key| format!("{key} "))))
}

#[test]
fn documents_move_both_ways_by_dump_and_restore() {
    let (server, peer) = (Server::start(3, ""), Peer::start_with_modules(&[]));
    let mut clients = [server.client(), peer.client_in(Resp2)];
    for _ in 0..2 {
        let [from, to] = &mut clients;
        let read_all = fill(from);
        to.check("FLUSHALL", "OK");
        for key in from.call("KEYS *").items().iter().map(Value::text) {
            let Value::Bulk(payload) = from.call(&format!("DUMP {key}")) else { panic!("{key}") };
            assert_eq!(show(&to.call_args(&[b"RESTORE", key.as_bytes(), b"0", &payload])), "OK");
        }
        assert_eq!(to.call(&read_all), from.call(&read_all));
        clients.reverse();
    }
}

#[test]
fn records_of_version_2_are_read_as_the_module_reads_them() {
    let (server, peer) = (Server::start(1, ""), Peer::start_with_modules(&[]));
    for index in [&b"\x02\0"[..], b"\x02\x01\x05\x01k\x05\x01i"] {
        let start = b"\x07\x81\x45\xE2\x52\x38\xDF\x91\x2C\x02\x05\x03[1]";
        let mut payload = [start, index, b"\0\x09\0"].concat();
        payload.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&payload).to_le_bytes());
        for mut client in [peer.client_in(Resp2), server.client()] {
            let reply = client.call_args(&[&b"RESTORE"[..], b"k", b"0", &payload, b"REPLACE"]);
            assert_eq!(show(&reply), "OK");
            client.check("JSON.GET k", "'[1]'");
        }
    }
}

#[test]
fn documents_move_both_ways_by_file() {
    let data = DataDir::default();
    let server = data.start(4, "");
    let mut client = server.client();
    let read_all = fill(&mut client);
    let documents = client.call(&read_all);
    client.check("SAVE", "OK");
    drop(server);

    let peer = Peer::start_with_modules(&["--dir", data.path().to_str().unwrap()]);
    let mut client = peer.client_in(Resp2);
    client.await_disk();
    assert_eq!(client.call(&read_all), documents);
    client.script("JSON.SET added $ [1] => OK\nSAVE => OK");
    drop(peer);

    let server = data.start(3, "");
    let mut client = server.client();
    assert_eq!(client.call(&read_all), documents);
    client.check("JSON.GET added", "'[1]'");
}
