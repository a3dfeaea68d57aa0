//! Values for arguments, chosen by the argument's name and the command's family.
//!
//! No pool holds a value that would make a right server allocate much, wait long, or expire a key
//! while the test runs.

use fastrand::Rng;

use super::calls::Call;
use crate::support::*;

/// What a key usually holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    String,
    HyperLogLog,
    List,
    Set,
    Hash,
    SortedSet,
    /// Sorted sets whose scores are all equal, without which ranges by name are undefined.
    Lex,
    /// Sorted sets of distinct places, since equal distances come in any order.
    Geo,
    Stream,
    /// No type in particular.
    Any,
}

impl Family {
    /// Any command may be given the keys of these.
    const SHARED: [Self; 7] = [
        Self::String,
        Self::HyperLogLog,
        Self::List,
        Self::Set,
        Self::Hash,
        Self::SortedSet,
        Self::Stream,
    ];

    pub fn of(command: &Declaration, keywords: &[&str]) -> Self {
        match command.group.as_str() {
            "sorted-set" if command.name.contains("lex") || keywords.contains(&"BYLEX") => {
                Self::Lex
            }
            "string" | "bitmap" => Self::String,
            "hyperloglog" => Self::HyperLogLog,
            "list" => Self::List,
            "set" => Self::Set,
            "hash" => Self::Hash,
            "sorted-set" => Self::SortedSet,
            "geo" => Self::Geo,
            "stream" => Self::Stream,
            _ => Self::Any,
        }
    }
}

/// An argument that needs a value.
pub struct Slot<'a> {
    pub command: &'a str,
    pub family: Family,
    /// All of the call's keywords.
    pub keywords: &'a [&'a str],
    /// The keyword that introduces this argument.
    pub token: Option<&'a str>,
    pub name: &'a str,
}

/// Keys of the wrong type for the families that share none.
pub const LEX_STRING: &str = "lex:string";
pub const GEO_STRING: &str = "geo:string";

const KEYS_A_FAMILY: u8 = 3;
/// Pools are words between bars.
const MALFORMED: &str = "|junk|1.5x| 1|1 |--1|nan|99999999999999999999x";
const EXTREMES: &str = "9223372036854775807|-9223372036854775808|9223372036854775808|+1|01|-0|1.0";
const FLOATS: &str = "inf|-inf|+inf|1e3|-0|0.1|.5|3.|1e400|1e-400|0x10|1e17|123456789012345678";
const TEXTS: &str = "|a\r\nb|\0|é|-1|007|1.5|9223372036854775807|-9223372036854775808|a b";
const GROUPS: &str = "readers|readers|readers|streams";
const CONSUMERS: &str = "first|second|third";
const PATTERNS: &str = "*|m*|*1|m?|[a-m]*|[^m]*|*:[01]|\\m1|?|";

pub struct Pools {
    random: Rng,
    /// How many different elements there are. A wide spread takes collections past their packed size.
    spread: i64,
    /// Whether elements are all numbers, which servers pack in other ways and `SORT` can sort.
    numeric: bool,
    /// The milliseconds of the latest stream ID, in place of the clock that servers do not share.
    stream_clock: i64,
}

impl Pools {
    pub fn new(mut random: Rng) -> Self {
        let spread = random.choice([6, 6, 20, 200, 1200]).unwrap();
        Self { spread, numeric: random.u8(..3) == 0, stream_clock: 0, random }
    }

    pub fn draw(&mut self, slot: &Slot) -> Vec<u8> {
        let text = if let Some(key) = self.key_for(slot) {
            key
        } else if self.one_in(50) {
            self.word(MALFORMED)
        } else {
            let value = self.for_command(slot).or_else(|| self.for_name(slot));
            value.unwrap_or_else(|| panic!("add a pool for `{}` of {}", slot.name, slot.command))
        };
        text.into_bytes()
    }

    /// Calls that add about as many elements to a key as the spread has.
    pub fn fill(&mut self, family: Family) -> Vec<Call> {
        let family = if family == Family::Any { self.shared_family() } else { family };
        let command = match family {
            Family::String | Family::Any => "SET",
            Family::HyperLogLog => "PFADD",
            Family::List => "RPUSH",
            Family::Set => "SADD",
            Family::Hash => "HSET",
            Family::SortedSet | Family::Lex => "ZADD",
            Family::Geo => "GEOADD",
            Family::Stream => return self.fill_stream(),
        };
        let mut args = vec![command.to_owned(), self.key_of(family)];
        let most = if self.one_in(3) { 4 } else { self.spread };
        for _ in 0..if command == "SET" { 1 } else { self.random.i64(most / 2..=most) } {
            match family {
                Family::Hash => args.push(self.plain_element()),
                Family::SortedSet => args.push(self.plain_score()),
                Family::Lex => args.push("0".into()),
                Family::Geo => args.extend([self.degrees(13.0), self.degrees(38.0)]),
                _ => {}
            }
            args.push(self.plain_element());
        }
        vec![Call::new(&args)]
    }

    fn fill_stream(&mut self) -> Vec<Call> {
        let (key, group) = (self.key_of(Family::Stream), self.word(GROUPS));
        let mut lines = Vec::from_iter((0..self.random.i64(1..=self.spread.min(250))).map(|_| {
            format!(
                "XADD {key} {} {} {}",
                self.new_id(),
                self.word("a|a|a|b"),
                self.plain_element()
            )
        }));
        let (consumer, count) = (self.word(CONSUMERS), self.random.u8(1..8));
        lines.push(format!("XGROUP CREATE {key} {group} 0"));
        lines.push(format!("XREADGROUP GROUP {group} {consumer} COUNT {count} STREAMS {key} >"));
        lines.iter().map(|line| Call::new(&words(line))).collect()
    }

    /// An ID for `XADD` that is above all the earlier ones.
    pub fn new_id(&mut self) -> String {
        self.stream_clock += self.random.i64(0..2);
        format!("{}-*", self.stream_clock)
    }

    /// Mostly among the first entries, which are the pending ones, or among the last.
    fn stream_id(&mut self) -> String {
        const EDGES: &str = "0|0-0|-|+|$|>|(0|(+|1-*|1-|-1|01-+1|1-18446744073709551615|\
            18446744073709551615-18446744073709551615|18446744073709551616";
        let millis = match self.random.u8(..3) {
            0 => self.random.i64(0..6),
            1 => self.random.i64(0..=self.stream_clock),
            _ => (self.stream_clock + self.random.i64(-3..3)).max(0),
        };
        let id = format!("{millis}{}", self.word("|-0|-1|-2"));
        self.usually(id, EDGES)
    }

    fn for_stream(&mut self, slot: &Slot) -> Option<String> {
        Some(match (slot.command, slot.name) {
            (_, "group") => self.word(GROUPS),
            (_, "consumer") => self.word(CONSUMERS),
            // Short, so that nodes fill by their count of entries and not by their encoded size.
            (_, "field" | "value") => self.word("a|a|b|1|"),
            ("xreadgroup", "id") if !self.one_in(3) => ">".into(),
            ("xread", "id") if self.one_in(4) => self.word("$|+"),
            (_, "start") if self.one_in(2) => "-".into(),
            (_, "end") if self.one_in(2) => "+".into(),
            (_, "start" | "end") => self.word("||(") + &self.stream_id(),
            (_, "threshold") if slot.keywords.contains(&"MAXLEN") => {
                self.small_or(0..self.spread, EXTREMES)
            }
            (_, "id" | "threshold" | "last-id" | "lastid" | "max-deleted-id") => self.stream_id(),
            (_, "numids") => self.small_or(-1..4, EXTREMES),
            (_, "entries-read" | "entries-added") => self.small_or(-1..2 * self.spread, "-2|0"),
            (_, "count") if slot.token == Some("LIMIT") => self.word("0|1|99|100|150|-1"),
            (_, "milliseconds") => self.usually(1, "-1|1.5|9223372036854775807"),
            // Far apart, so that no comparison of two times depends on the clock.
            (_, "min-idle-time") => self.word("0|0|0|-1|1000000"),
            (_, "ms") => self.word("0|-5000000|5000000"),
            (_, "unix-time-milliseconds") => self.word("0|-1|5000000|4000000000000"),
            _ => return None,
        })
    }

    pub fn key_of(&mut self, family: Family) -> String {
        let family = if family == Family::Any { self.shared_family() } else { family };
        format!("{family:?}:{}", self.random.u8(..KEYS_A_FAMILY)).to_lowercase()
    }

    fn key_for(&mut self, slot: &Slot) -> Option<String> {
        let is_target = slot.token.is_some_and(|token| token.starts_with("STORE"))
            || ["destination", "newkey"].contains(&slot.name);
        if !is_target && !["key", "key1", "key2", "source"].contains(&slot.name) {
            return None;
        }
        let takes_sets = slot.family == Family::SortedSet && slot.name == "key";
        Some(match slot.family {
            Family::Lex | Family::Geo if is_target => self.key_of(Family::SortedSet),
            Family::Lex if self.one_in(15) => LEX_STRING.into(),
            Family::Geo if self.one_in(15) => GEO_STRING.into(),
            Family::Lex | Family::Geo => self.key_of(slot.family),
            _ if self.one_in(12) => self.key_of(Family::Any),
            _ if takes_sets && self.one_in(12) => self.key_of(Family::Set),
            family => self.key_of(family),
        })
    }

    /// Names that mean something else in one command or family.
    fn for_command(&mut self, slot: &Slot) -> Option<String> {
        let by_score = slot.command.contains("byscore")
            || slot.command == "zcount"
            || slot.keywords.contains(&"BYSCORE");
        Some(match (slot.command, slot.name) {
            _ if slot.family == Family::Stream => return self.for_stream(slot),
            (_, "min" | "max" | "start" | "stop") if slot.family == Family::Lex => self.lex_bound(),
            (_, "min" | "max" | "start" | "stop") if by_score => self.score_bound(),
            ("select" | "move" | "copy" | "swapdb", _) => self.word("0|0|0|0|1|1|16|-1"),
            // Valkey cuts an index to 32 bits.
            ("lset" | "lindex", "index") => {
                self.small_or(-self.spread..self.spread, "0|-1|2147483647|-2147483647")
            }
            // Valkey counts a negative offset from the end of a large sorted set, but not of a small one.
            (_, "offset") if slot.command.starts_with('z') => {
                self.small_or(0..5, "150|9223372036854775807")
            }
            (_, "element") if self.one_in(60) => "x".repeat(self.random.usize(100..10_000)),
            ("setbit", "value") | (_, "bit") => self.word("0|1|0|1|0|1|2|-1"),
            ("setbit" | "getbit" | "setrange", "offset") => self.small_or(0..200, "-1|4294967296"),
            ("bitfield" | "bitfield_ro", "offset") => self.small_or(0..99, "#0|#3|#-1|4294967296"),
            ("bitfield", "value" | "increment") => self.small_or(-300..300, EXTREMES),
            ("incrbyfloat" | "hincrbyfloat" | "zincrby", "increment") => self.score(),
            ("srandmember" | "hrandfield" | "zrandmember", "count") => {
                self.small_or(-5..8, "-300|150|9223372036854775807|-9223372036854775808")
            }
            ("sort" | "sort_ro", "pattern") => self.word("#|string:*|hash:*->1|none:*|nosort"),
            ("command|getkeys" | "command|getkeysandflags", _) => self.word("get|mset|del|ping"),
            ("command|info" | "command|docs", _) => self.word("get|none"),
            ("psubscribe" | "punsubscribe", _) => self.word("news:*|*:1|news:[01]|__key*"),
            _ => return None,
        })
    }

    fn for_name(&mut self, slot: &Slot) -> Option<String> {
        const NO_DEADLINE: &str = "0|-1|9223372036854775807|-9223372036854775808";
        const YEAR_2096: i64 = 4_000_000_000;
        // Far apart, so that no comparison of two deadlines depends on the clock.
        let seconds = self.random.i64(1..1_000_000) * 1000;
        Some(match slot.name {
            "value" | "element" | "member" | "member1" | "member2" | "field" | "pivot"
            | "message" | "old-value" => self.element(),
            "start" | "stop" | "end" | "index" | "min" | "max" => {
                let reach = if self.one_in(2) { 4 } else { self.spread };
                self.small_or(-reach..reach, EXTREMES)
            }
            "count" | "offset" | "limit" | "rank" | "len" | "length" | "numkeys" | "numfields"
            | "num-vertices" => {
                let reach = if self.one_in(5) { self.spread } else { 5 };
                self.small_or(-2..reach, EXTREMES)
            }
            "increment" | "decrement" => self.small_or(-9..10, EXTREMES),
            "score" | "weight" => self.score(),
            "seconds" => self.usually(seconds, NO_DEADLINE),
            "milliseconds" => self.usually(seconds * 1000, NO_DEADLINE),
            "unix-seconds" => self.usually(YEAR_2096 + seconds, NO_DEADLINE),
            "unix-milliseconds" => self.usually((YEAR_2096 + seconds) * 1000, NO_DEADLINE),
            "timeout" => self.usually("0.001", "-1|1e300|inf"),
            "cursor" => "0".into(),
            "pattern" => self.word(PATTERNS),
            "type" => self.word("string|list|set|hash|zset|ZSET|stream"),
            "encoding" => self.word("u1|u4|i5|u8|i8|i16|u31|i32|u63|i64|u64|i0"),
            "longitude" => self.place(13.0, "181|-180.5"),
            "latitude" => self.place(38.0, "86|-90"),
            "radius" | "width" | "height" => self.small_or(1..400, "0|-1|0.5|90000|500000"),
            "channel" => self.word("news:0|news:1|news:2"),
            "name" | "version" | "capability" | "module" => self.word("one|two|two words"),
            "id" => self.word("1|0|-1"),
            "address" | "ip" | "flags" | "capabilities" | "username" => self.word("default|N|r"),
            "section" => self.word("server|clients|keyspace"),
            "category" => self.word("list|read|none"),
            _ => return None,
        })
    }

    fn plain_element(&mut self) -> String {
        let prefix = if self.numeric || self.one_in(4) { "" } else { "m" };
        format!("{prefix}{}", self.random.i64(..).rem_euclid(self.spread))
    }

    fn element(&mut self) -> String {
        match self.random.u8(..40) {
            0..3 => self.word(TEXTS),
            // The longest that is packed, and one longer.
            3 => "x".repeat(self.random.usize(64..=65)),
            _ => self.plain_element(),
        }
    }

    /// Quarters, whose sums do not depend on the order of adding.
    fn plain_score(&mut self) -> String {
        (self.random.i64(-self.spread..self.spread) as f64 / 4.0).to_string()
    }

    fn score(&mut self) -> String {
        let plain = self.plain_score();
        self.usually(plain, FLOATS)
    }

    fn score_bound(&mut self) -> String {
        match self.random.u8(..4) {
            0 => self.word("-inf|+inf|(-inf|(inf|("),
            1 => format!("({}", self.score()),
            _ => self.score(),
        }
    }

    fn lex_bound(&mut self) -> String {
        match self.random.u8(..4) {
            0 => self.word("-|+|-|+|[|(|m1"),
            _ => self.word("[|(") + &self.element(),
        }
    }

    fn degrees(&mut self, least: f64) -> String {
        format!("{:.6}", least + self.random.f64() * 3.0)
    }

    fn place(&mut self, least: f64, invalid: &str) -> String {
        let degrees = self.degrees(least);
        self.usually(degrees, invalid)
    }

    fn shared_family(&mut self) -> Family {
        self.random.choice(Family::SHARED).unwrap()
    }

    fn small_or(&mut self, range: std::ops::Range<i64>, edges: &str) -> String {
        let small = self.random.i64(range);
        self.usually(small, edges)
    }

    fn usually(&mut self, usual: impl ToString, edges: &str) -> String {
        if self.one_in(10) { self.word(edges) } else { usual.to_string() }
    }

    fn word(&mut self, pool: &str) -> String {
        self.random.choice(Vec::from_iter(pool.split('|'))).unwrap().into()
    }

    fn one_in(&mut self, chances: u8) -> bool {
        self.random.u8(..chances) == 0
    }
}
