//! Commands on collections. A job sends each for one element, the same in every key.

use crate::workload::Argument::{
    Field, Fields, Key, KeyNumber, Member, Number, Score, Value, Word,
};
use crate::workload::{Answer, Argument, Command, Digits};

/// The elements in a filled key, numbered from 0.
pub const ELEMENTS: usize = 10;

pub const HSET: Command = command("HSET", &[Key, Field, Value], Answer::Count(1));
pub const HGET: Command = command("HGET", &[Key, Field], Answer::ValueOrNull);
pub const HDEL: Command = command("HDEL", &[Key, Field], Answer::Count(1));
pub const LPUSH: Command = command("LPUSH", &[Key, Member], Answer::Length);
pub const LPOP: Command = command("LPOP", &[Key], Answer::Member);
pub const SADD: Command = command("SADD", &[Key, Member], Answer::Count(1));
pub const SREM: Command = command("SREM", &[Key, Member], Answer::Count(1));
pub const ZADD: Command = command("ZADD", &[Key, Score, Member], Answer::Count(1));
pub const ZREM: Command = command("ZREM", &[Key, Member], Answer::Count(1));
pub const ZRANGE: Command = command("ZRANGE", &[Key, Word("0"), Word("9")], Answer::Ranking);

pub const HSET_WHOLE: Command = command("HSET", &[Key, Fields], Answer::Count(ELEMENTS));
pub const HSETEX_WHOLE: Command = command(
    "HSETEX",
    &[Key, Word("EX"), Word("86400"), Word("FIELDS"), Number(ELEMENTS), Fields],
    Answer::Count(1),
);
/// Makes each key's name a field of one hash, with a deadline.
pub const HSETEX_IN_ONE: Command = command(
    "HSETEX",
    &[Word("all"), Word("EX"), Word("86400"), Word("FIELDS"), Number(1), Key, Value],
    Answer::Count(1),
);
/// Makes each key's name a member of one sorted set.
pub const ZADD_TO_ONE: Command = command("ZADD", &[Word("all"), KeyNumber, Key], Answer::Count(1));

pub const fn command(
    name: &'static str,
    arguments: &'static [Argument],
    answer: Answer,
) -> Command {
    Command { name, arguments, answer }
}

pub fn field(element: usize) -> Vec<u8> {
    format!("field:{element}").into()
}

pub fn member(element: usize, digits: &Digits) -> Vec<u8> {
    [format!("m{element:02}:").as_bytes(), digits].concat()
}

/// Distinct, and out of step with the elements, so that an insertion falls anywhere.
pub fn score(element: usize) -> usize {
    element * 370 % 1000
}

/// The elements of a filled sorted set, by score.
pub fn ranking() -> [usize; ELEMENTS] {
    let mut elements = std::array::from_fn(|element| element);
    elements.sort_by_key(|&element| score(element));
    elements
}
