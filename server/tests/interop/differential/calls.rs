//! Builds random calls from a command's declared syntax.

use std::fmt;

use fastrand::Rng;

use super::pools::{Family, Pools, Slot};
use crate::support::*;

/// Arguments that count what follows them.
const COUNTS: [&str; 3] = ["numkeys", "numids", "num-vertices"];

#[derive(Clone)]
pub struct Call {
    /// As declared: `container|name` for a subcommand.
    pub name: String,
    pub args: Vec<Vec<u8>>,
}

impl Call {
    /// A command with no subcommand.
    pub fn new(args: &[impl AsRef<[u8]>]) -> Self {
        let args = Vec::from_iter(args.iter().map(|arg| arg.as_ref().to_vec()));
        Self { name: String::from_utf8_lossy(&args[0]).to_lowercase(), args }
    }

    pub fn position(&self, keyword: &str) -> Option<usize> {
        self.args.iter().position(|arg| arg.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    pub fn has(&self, keyword: &str) -> bool {
        self.position(keyword).is_some()
    }
}

/// As it would be typed at `redis-cli`.
impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spell = |arg: &Vec<u8>| match arg.escape_ascii().to_string() {
            text if text.is_empty() || text.contains([' ', '\\']) => format!("\"{text}\""),
            text => text,
        };
        f.pad(&Vec::from_iter(self.args.iter().map(spell)).join(" "))
    }
}

/// The form of a call is chosen before its values, which depend on its keywords.
#[derive(Clone, Copy)]
enum Word<'a> {
    Keyword(&'a str),
    Value(&'a Argument),
}

pub struct Calls {
    random: Rng,
    pub pools: Pools,
}

impl Calls {
    pub fn new(mut random: Rng) -> Self {
        Self { pools: Pools::new(random.fork()), random }
    }

    /// Mostly a valid call, and now and then one with a bad value, count or mix of options.
    pub fn any(&mut self, command: &Declaration) -> Call {
        let mut arguments = Vec::from_iter(&command.arguments);
        self.disturb_options(&mut arguments);
        let mut words = Vec::new();
        arguments.iter().for_each(|argument| self.expand(argument, &mut words));
        match self.random.u8(..40) {
            0 => words.truncate(self.random.usize(..=words.len())),
            1 => words.push(Word::Keyword("surplus")),
            _ if command.name.starts_with("xread") => self.match_ids_to_keys(&mut words),
            _ if command.name.starts_with("geosearch") => self.add_vertices(&mut words),
            _ => self.match_weights_to_keys(&mut words),
        }
        avoid_open_outcomes(&command.name, &mut words);

        let keywords = Vec::from_iter(words.iter().filter_map(|word| match word {
            Word::Keyword(keyword) => Some(*keyword),
            Word::Value(_) => None,
        }));
        let family = Family::of(command, &keywords);
        let mut args = Vec::from_iter(command.name.split('|').map(|word| word.as_bytes().to_vec()));
        for (at, word) in words.iter().enumerate() {
            args.push(match *word {
                Word::Keyword("*") => self.pools.new_id().into(),
                Word::Keyword(keyword) if self.random.bool() => keyword.to_lowercase().into(),
                Word::Keyword(keyword) => keyword.into(),
                Word::Value(count)
                    if COUNTS.contains(&&*count.name) && self.random.u8(..20) > 0 =>
                {
                    let has_pairs = command.name == "msetex" || count.name == "num-vertices";
                    (run_length(&words[at + 1..]) >> u8::from(has_pairs)).to_string().into()
                }
                Word::Value(count) if count.name == "numfields" && self.random.u8(..20) > 0 => {
                    let width = if command.name == "hsetex" { 2 } else { 1 };
                    (run_length(&words[at + 1..]) / width).to_string().into()
                }
                Word::Value(Argument { name, token, .. }) => {
                    let (command, token) = (&command.name, token.as_deref());
                    self.pools.draw(&Slot { command, family, keywords: &keywords, token, name })
                }
            });
        }
        Call { name: command.name.clone(), args }
    }

    /// Repeats an option, so that it may clash with itself, or changes the order of two.
    fn disturb_options(&mut self, arguments: &mut Vec<&Argument>) {
        let is_option = |at: &usize| {
            let Argument { optional, token, form, .. } = arguments[*at];
            *optional && (token.is_some() || matches!(form, Form::Choice(_)))
        };
        let options = Vec::from_iter((0..arguments.len()).filter(is_option));
        let [Some(&a), Some(&b)] = [(); 2].map(|()| self.random.choice(&options)) else { return };
        match self.random.u8(..6) {
            0 => arguments.insert(a, arguments[b]),
            1 => arguments.swap(a, b),
            _ => {}
        }
    }

    fn expand<'a>(&mut self, argument: &'a Argument, words: &mut Vec<Word<'a>>) {
        if argument.optional && self.random.u8(..5) < 3 {
            return;
        }
        let keyword = argument.token.as_deref().map(Word::Keyword);
        // The declarations do not say whether a keyword repeats with its values.
        let keyword_repeats = argument.token.as_deref() == Some("GET");
        for repeat in 0..if argument.multiple { self.random.usize(1..=3) } else { 1 } {
            words.extend(keyword.filter(|_| repeat == 0 || keyword_repeats));
            match &argument.form {
                Form::Keyword => {}
                Form::Value => words.push(Word::Value(argument)),
                Form::Block(parts) => parts.iter().for_each(|part| self.expand(part, words)),
                Form::Choice(parts) => {
                    let part = self.random.choice(parts).unwrap();
                    self.expand(part, words);
                }
            }
        }
    }

    fn match_ids_to_keys(&mut self, words: &mut Vec<Word>) {
        let is = |word: &Word, name: &str| matches!(word, Word::Value(value) if value.name == name);
        if let Some(first) = words.iter().position(|word| is(word, "id"))
            && self.random.u8(..10) > 0
        {
            let keys = words.iter().filter(|word| is(word, "key")).count();
            words.splice(first.., vec![words[first]; keys]);
        }
    }

    /// A polygon needs three.
    fn add_vertices(&mut self, words: &mut Vec<Word>) {
        if let Some(at) = words.iter().position(|word| matches!(word, Word::Keyword("BYPOLYGON")))
            && self.random.u8(..10) > 0
        {
            let two_more = words[at + 2..at + 4].repeat(2);
            words.splice(at + 2..at + 2, two_more);
        }
    }

    fn match_weights_to_keys(&mut self, words: &mut Vec<Word>) {
        let find = |name| {
            words.iter().position(|word| matches!(word, Word::Value(value) if value.name == name))
        };
        if let (Some(count), Some(first)) = (find("numkeys"), find("weight"))
            && self.random.u8(..10) > 0
        {
            let weights = vec![words[first]; run_length(&words[count + 1..])];
            words.splice(first..first + run_length(&words[first..]), weights);
        }
    }
}

fn run_length(words: &[Word]) -> usize {
    words.iter().take_while(|word| matches!(word, Word::Value(_))).count()
}

/// Drops an option where it would let two right servers end with different results.
fn avoid_open_outcomes(command: &str, words: &mut Vec<Word>) {
    let is = |word: &Word, wanted: &str| matches!(word, Word::Keyword(found) if *found == wanted);
    let has = |wanted| words.iter().any(|word| is(word, wanted));
    let dropped = if command == "geosearchstore" || has("STORE") && has("ANY") || has("STOREDIST") {
        "ANY"
    } else if has("BY") {
        // Elements whose weights are equal as text come in any order.
        "ALPHA"
    } else {
        return;
    };
    words.retain(|word| !is(word, dropped));
}
