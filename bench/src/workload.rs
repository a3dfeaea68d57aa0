//! What is sent: the commands, their mix, and the keys and values that they carry.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::Serialize;

use crate::Result;

const KEY_DIGITS: usize = 11;
const KEY_PREFIX: &[u8] = b"key:";
const FILLER: u8 = b'x';
pub const MGET_KEYS: usize = 10;

/// A key's number in decimal, padded with zeros.
pub type Digits = [u8; KEY_DIGITS];

pub fn digits(number: u64) -> Digits {
    static QUADS: [[u8; 4]; 10_000] = {
        let mut quads = [[b'0'; 4]; 10_000];
        let mut n = 0;
        while n < quads.len() {
            let mut rest = n;
            let mut place = 4;
            while rest > 0 {
                place -= 1;
                quads[n][place] += (rest % 10) as u8;
                rest /= 10;
            }
            n += 1;
        }
        quads
    };
    let quad = |number: u64| &QUADS[(number % 10_000) as usize];
    let mut digits = [0; KEY_DIGITS];
    digits[..3].copy_from_slice(&quad(number / 100_000_000)[1..]);
    digits[3..7].copy_from_slice(quad(number / 10_000));
    digits[7..].copy_from_slice(quad(number));
    digits
}

/// The last `count` digits, or all of them if there are fewer.
pub fn last(digits: &Digits, count: usize) -> &[u8] {
    &digits[KEY_DIGITS.saturating_sub(count)..]
}

/// The ten keys whose numbers are this one with one more digit.
pub fn decade(digits: &Digits) -> [Digits; MGET_KEYS] {
    std::array::from_fn(|unit| {
        let mut longer = *digits;
        longer.rotate_left(1);
        longer[KEY_DIGITS - 1] = b'0' + unit as u8;
        longer
    })
}

/// The keys of a run. A key has one possible value, so that any reply can be checked.
#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Dataset {
    pub keys: u64,
    pub key_size: usize,
    pub value_size: usize,
}

impl Dataset {
    pub const DEFAULT_KEY_SIZE: usize = KEY_PREFIX.len() + KEY_DIGITS;

    pub fn new(keys: u64, key_size: usize, value_size: usize) -> Result<Self> {
        let most = 10u64.pow(key_size.min(KEY_DIGITS) as u32);
        if !(1..=most).contains(&keys) {
            return Err(format!("--keys must be from 1 to {most} with {key_size}-byte keys"));
        }
        Ok(Self { keys, key_size, value_size })
    }

    pub fn key(&self, digits: &Digits) -> Vec<u8> {
        let digits = last(digits, self.key_size);
        let mut key = KEY_PREFIX.to_vec();
        key.resize(self.key_size - digits.len(), FILLER);
        key.extend_from_slice(digits);
        key
    }

    pub fn value(&self, digits: &Digits) -> Vec<u8> {
        let mut value = last(digits, self.value_size).to_vec();
        value.resize(self.value_size, FILLER);
        value
    }

    /// A value of the right size that belongs to no key.
    pub fn filler(&self) -> Vec<u8> {
        vec![FILLER; self.value_size]
    }
}

pub enum Argument {
    Key,
    /// Another key with the same number, under this prefix.
    Sibling(&'static str),
    /// The keys of the number's [`decade`].
    Decade,
    Value,
    Word(&'static str),
    Number(usize),
    KeyNumber,
    /// The field, member or score of the job's element.
    Field,
    Member,
    Score,
    /// The fields of all elements, each with the value.
    Fields,
}

/// The right reply to a command.
#[derive(PartialEq)]
pub enum Answer {
    Ok,
    /// The key's value (a hit), or null (a miss).
    ValueOrNull,
    /// The values of the number's [`decade`].
    Decade,
    /// The same bytes for every key.
    Filler,
    Count(usize),
    Text(&'static str),
    Status(&'static str),
    /// Any integer above zero, as earlier jobs have decided it.
    Counter,
    /// The reply of a transaction whose one command gives a `Counter`.
    CounterInArray,
    /// Any ID of a stream entry, as the server's clock decides it.
    EntryId,
    /// The length of a list, or the value of a counter, that has just gained the job's element.
    Length,
    /// The job's element.
    Member,
    /// All members, by score.
    Ranking,
}

pub struct Command {
    pub name: &'static str,
    pub arguments: &'static [Argument],
    pub answer: Answer,
}

pub const GET: Command =
    Command { name: "GET", arguments: &[Argument::Key], answer: Answer::ValueOrNull };
pub const SET: Command =
    Command { name: "SET", arguments: &[Argument::Key, Argument::Value], answer: Answer::Ok };
/// The TTL is a day, which outlasts any run.
pub const SET_EX: Command = Command {
    arguments: &[Argument::Key, Argument::Value, Argument::Word("EX"), Argument::Number(86_400)],
    ..SET
};
pub const MGET: Command =
    Command { name: "MGET", arguments: &[Argument::Decade], answer: Answer::Decade };
/// For the null server, which knows no values.
pub const GET_FILLER: Command = Command { answer: Answer::Filler, ..GET };
const COMMANDS: &[Command] = &[GET, SET];

/// Commands with their weights, each above zero.
#[derive(Clone)]
pub struct Mix {
    entries: Vec<(&'static Command, u32)>,
    /// Whether every draw gives all the commands, in order and for the same key.
    is_unit: bool,
    /// The element that commands on collections name.
    pub element: usize,
}

impl Mix {
    pub fn only(command: &'static Command) -> Self {
        Self::unit(std::slice::from_ref(command))
    }

    /// Commands that are sent together, and count as one towards a job's depth and limit.
    pub fn unit(commands: &'static [Command]) -> Self {
        let entries = commands.iter().map(|command| (command, 1)).collect();
        Self { entries, is_unit: true, element: 0 }
    }

    pub fn for_element(self, element: usize) -> Self {
        Self { element, ..self }
    }

    pub fn commands(&self) -> impl Iterator<Item = &'static Command> {
        self.entries.iter().map(|&(command, _)| command)
    }

    /// Draws the commands for one key, as positions in [`Mix::commands`].
    pub fn draw(&self, random: &mut fastrand::Rng) -> Range<usize> {
        if self.is_unit || self.entries.len() == 1 {
            return 0..self.entries.len();
        }
        let ticket =
            random.u64(..self.entries.iter().map(|&(_, weight)| u64::from(weight)).sum::<u64>());
        let mut bound = 0;
        let passed = self.entries.iter().filter(|&&(_, weight)| {
            bound += u64::from(weight);
            bound <= ticket
        });
        let drawn = passed.count();
        drawn..drawn + 1
    }
}

impl FromStr for Mix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self> {
        let mut entries: Vec<(&Command, u32)> = Vec::new();
        for entry in text.split(',') {
            let (name, weight) = entry.split_once('=').unwrap_or((entry, "1"));
            let named = |command: &Command| command.name.eq_ignore_ascii_case(name.trim());
            let command = COMMANDS.iter().find(|command| named(command)).ok_or_else(|| {
                let known: Vec<_> = COMMANDS.iter().map(|command| command.name).collect();
                format!("unknown command {name:?}: choose from {}", known.join(", "))
            })?;
            if entries.iter().any(|(command, _)| named(command)) {
                return Err(format!("{} is given twice", command.name));
            }
            let weight = weight.trim().parse();
            entries.push((command, weight.map_err(|error| format!("weight of {name}: {error}"))?));
        }
        entries.retain(|&(_, weight)| weight > 0);
        if entries.is_empty() {
            return Err("every weight is zero".to_owned());
        }
        Ok(Self { entries, is_unit: false, element: 0 })
    }
}

impl fmt::Display for Mix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, (command, weight)) in self.entries.iter().enumerate() {
            let separator = if position == 0 { "" } else { "," };
            write!(f, "{separator}{}={weight}", command.name.to_lowercase())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_are_the_padded_number() {
        for number in [0, 7, 9_999, 10_000, 1_234_567, 100_000_000, 99_999_999_999] {
            assert_eq!(digits(number), format!("{number:011}").as_bytes());
        }
    }

    #[test]
    fn keys_and_values_have_the_size_asked_for() {
        for (size, key, value) in [
            (4, "1234", "1234"),
            (13, "ke00000001234", "00000001234xx"),
            (15, "key:00000001234", "00000001234xxxx"),
            (17, "key:xx00000001234", "00000001234xxxxxx"),
        ] {
            let dataset = Dataset::new(10_000, size, size).unwrap();
            assert_eq!(dataset.key(&digits(1234)), key.as_bytes());
            assert_eq!(dataset.value(&digits(1234)), value.as_bytes());
        }
        assert!(Dataset::new(10_001, 4, 4).is_err());
    }

    #[test]
    fn a_mix_draws_by_weight() {
        let mix: Mix = "get=9, SET".parse().unwrap();
        assert_eq!(mix.to_string(), "get=9,set=1");
        let mut random = fastrand::Rng::with_seed(1);
        let sets: usize = (0..10_000).flat_map(|_| mix.draw(&mut random)).sum();
        assert!((900..1100).contains(&sets), "{sets}");
    }

    #[test]
    fn a_senseless_mix_is_refused() {
        for text in ["", "del=1", "get=x", "get=-1", "get=0", "get,get", "get,"] {
            assert!(text.parse::<Mix>().is_err(), "{text}");
        }
    }
}
