//! What the tenfold suite sends. In a command, `#` stands for the call's number, counted from 1,
//! and `@ID` for the ID of the client with that number, counted from the last.

use Step::{Block, Each, HangUp, Once, Repeat};

#[derive(Clone, Copy)]
pub enum Step {
    /// Sent once, and not timed.
    Once(&'static str),
    /// One client sends it n times, in pipelines.
    Repeat(&'static str),
    /// Each of n other clients sends it.
    Each(&'static str),
    /// Like `Each`, for a command that waits. The next `Repeat` must end all the waits.
    Block(&'static str),
    /// Those clients disconnect.
    HangUp,
}

pub struct Case {
    pub name: &'static str,
    /// The smaller n, with the default number of keys.
    pub count: u64,
    pub steps: &'static [Step],
}

const fn case(name: &'static str, count: u64, steps: &'static [Step]) -> Case {
    Case { name, count, steps }
}

#[rustfmt::skip]
pub const CASES: &[Case] = &[
    case("tenfold-strings", 5000, &[Repeat("SET key# value"), Repeat("GET key#")]),
    case("tenfold-users", 500, &[
        Repeat("ACL SETUSER user# on >secret ~key# +get"),
        Repeat("ACL DRYRUN user# GET key#"),
        Repeat("ACL DELUSER user#"),
    ]),
    case("tenfold-subscriptions", 5000, &[
        Repeat("SUBSCRIBE news#"),
        Repeat("UNSUBSCRIBE news#"),
        Repeat("PSUBSCRIBE news#*"),
        Repeat("PUNSUBSCRIBE news#*"),
        Repeat("SSUBSCRIBE local#"),
        Repeat("SUNSUBSCRIBE local#"),
    ]),
    case("tenfold-scripts", 2000, &[Repeat("SCRIPT LOAD 'return #'"), Repeat("EVAL 'return -#' 0")]),
    case("tenfold-functions", 500, &[
        Repeat(r#"FUNCTION LOAD "\x23!lua name=l#\nredis.register_function('f#', function() end)""#),
        Repeat("FCALL f# 0"),
        Repeat("FUNCTION DELETE l#"),
    ]),
    case("tenfold-watches", 2000, &[Repeat("WATCH key#")]),
    case("tenfold-json", 2000, &[
        Once("JSON.SET doc $ '{\"list\":[]}'"),
        Repeat("JSON.SET doc $.member# 1"),
        Repeat("JSON.GET doc $.member#"),
        Repeat("JSON.DEL doc $.member#"),
        Repeat("JSON.ARRAPPEND doc $.list #"),
        Repeat("JSON.ARRPOP doc $.list"),
    ]),
    case("tenfold-streams", 2000, &[
        Once("XGROUP CREATE jobs all 0 MKSTREAM"),
        Repeat("XADD jobs #-0 field value"),
        Repeat("XREADGROUP GROUP all worker# COUNT 1 STREAMS jobs >"),
        Repeat("XPENDING jobs all # + 1"),
        Repeat("XAUTOCLAIM jobs all heir 0 #-0 COUNT 1"),
        Repeat("XACK jobs all #-0"),
        Repeat("XGROUP DELCONSUMER jobs all worker#"),
        Repeat("XGROUP CREATE jobs group# 0"),
        Repeat("XDEL jobs #-0"),
    ]),
    case("tenfold-collections", 5000, &[
        Repeat("HSET hash field# 1"),
        Repeat("HDEL hash field#"),
        Repeat("SADD set member#"),
        Repeat("SPOP set"),
        Repeat("ZADD board # member#"),
        Repeat("ZRANK board member#"),
        Repeat("ZPOPMIN board"),
        Repeat("LPUSH list #"),
        Repeat("RPOP list"),
    ]),
    case("tenfold-clients", 500, &[
        Each("WATCH shared"),
        Repeat("SET shared #"),
        Each("UNWATCH"),
        Block("BLPOP queue 0"),
        Repeat("RPUSH queue #"),
        Block("BLPOP queue own# 0"),
        Repeat("CLIENT UNBLOCK @ID"),
        Repeat("CLIENT LIST ID @ID"),
        Repeat("CLIENT KILL ID @ID"),
    ]),
    case("tenfold-subscribers", 500, &[Each("SUBSCRIBE news"), Each("SUBSCRIBE own#"), HangUp]),
];
