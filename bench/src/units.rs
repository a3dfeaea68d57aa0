//! Short sequences of commands, most of which need several shards at once. Each leaves the keys as
//! it found them, apart from a counter's value.

use crate::collections::command;
use crate::workload::Argument::{Key, Number, Sibling, Value, Word};
use crate::workload::{Answer, Argument, Command};

const SOURCE: Argument = Sibling("src:");
const DESTINATION: Argument = Sibling("dst:");
const COUNTER: Argument = Sibling("num:");

/// The script declares no key, so a server cannot tell which it will touch.
pub const UNCONFINED: &str = "return redis.call('INCR', ARGV[1])";
pub const UNCONFINED_SHA1: &str = "fc56eebe797852ac389871f6a61eeea74e8f6f3d";

pub const LOAD_UNCONFINED: Command =
    command("SCRIPT", &[Word("LOAD"), Word(UNCONFINED)], Answer::Text(UNCONFINED_SHA1));
pub const ZERO_COUNTER: Command = command("SET", &[COUNTER, Number(0)], Answer::Ok);
pub const INCR: Command = command("INCR", &[COUNTER], Answer::Counter);
pub const EXEC: Command = command("EXEC", &[], Answer::CounterInArray);

pub const RENAME: &[Command] =
    &[command("SET", &[SOURCE, Value], Answer::Ok), command("RENAME", &[SOURCE, Key], Answer::Ok)];
pub const WATCH: &[Command] = &[
    command("WATCH", &[COUNTER], Answer::Ok),
    command("MULTI", &[], Answer::Ok),
    Command { answer: Answer::Status("QUEUED"), ..INCR },
    EXEC,
];
pub const LMOVE: &[Command] = &[
    command("RPUSH", &[SOURCE, Value], Answer::Count(1)),
    command("LMOVE", &[SOURCE, DESTINATION, Word("LEFT"), Word("RIGHT")], Answer::ValueOrNull),
    command("LPOP", &[DESTINATION], Answer::ValueOrNull),
];
pub const SCRIPT: &[Command] =
    &[command("EVALSHA", &[Word(UNCONFINED_SHA1), Number(0), COUNTER], Answer::Counter)];
