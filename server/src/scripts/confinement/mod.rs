//! Tells from a script's source that it touches only the keys that it is given.
//!
//! Guarantee: a *confined* script calls commands only by literal names, and each key that it passes
//! is an element of its unchanged table of keys. It can then run with only those keys' shards.
//!
//! Mechanism: names are judged over the whole source, whatever their scope, so a second use of a name
//! can only make the verdict more careful. Whatever is not understood is not confined.

#[cfg(test)]
mod tests;
mod tokens;

use std::collections::HashSet;
use std::ops::Range;

use pinion_protocol::Arg;
use pinion_store::spec::{Action, KeyPlaces, Spec};
use tokens::Token::{End, Mark, Name, Number, Text};
use tokens::Tokens;

use crate::commands::table::{Implementation, TABLE};

/// Reading more would hold a shard up.
const MAX_SOURCE: usize = 64 << 10;
/// Lua allows fewer targets in one assignment.
const MAX_TARGETS: usize = 256;
/// Other ways to the API and to `KEYS`.
const ESCAPES: [&[u8]; 2] = [b"_G", b"loadstring"];

pub(super) fn script_is_confined(source: &[u8]) -> bool {
    Reading::new(source).is_some_and(|reading| reading.is_confined(b"KEYS", &[]))
}

/// A library's only functions must be those that it registers: any other could keep the keys of one
/// call for the next. They must all give their first parameter one name.
pub(super) fn library_is_confined(source: &[u8]) -> bool {
    let Some(reading) = Reading::new(source) else { return false };
    let functions = reading.tokens.places().filter(|&place| reading.tokens.read(place, "function"));
    let Some(parameters): Option<Vec<_>> = functions.map(|place| reading.callback(place)).collect()
    else {
        return false;
    };
    let mut names = parameters.iter().filter_map(|&place| reading.variable(place));
    let table = names.next().unwrap_or(b"KEYS");
    names.all(|name| name == table) && reading.is_confined(table, &parameters)
}

struct Reading<'a> {
    tokens: Tokens<'a>,
    /// The places of the variables that are declared or assigned to, or whose elements are.
    bindings: HashSet<usize>,
}

impl<'a> Reading<'a> {
    fn new(source: &'a [u8]) -> Option<Self> {
        let tokens = Tokens::new(source.get(..MAX_SOURCE).is_none().then_some(source)?)?;
        let mut reading = Self { tokens, bindings: HashSet::new() };
        let places = reading.tokens.places();
        reading.bindings = places.flat_map(|place| reading.bound_at(place)).collect();
        Some(reading)
    }

    /// The name at `place`, unless it is that of a field.
    fn variable(&self, place: usize) -> Option<&'a [u8]> {
        let is_field = self.tokens.follow(place, ".") || self.tokens.follow(place, ":");
        if let (Name(name), false) = (self.tokens.at(place), is_field) { Some(name) } else { None }
    }

    fn name_list(&self, first: usize) -> Vec<usize> {
        let places = (first..).step_by(2);
        let listed = |&place: &usize| place == first || self.tokens.follow(place, ",");
        places.take_while(|place| listed(place) && self.tokens.read(*place, "_")).collect()
    }

    fn bound_at(&self, place: usize) -> Vec<usize> {
        match self.tokens.at(place) {
            Mark(b"local" | b"for") => self.name_list(place + 1),
            Mark(b"function") => {
                let head =
                    (place + 1..).take_while(|&at| !matches!(self.tokens.at(at), Mark(b")") | End));
                head.filter(|&at| self.variable(at).is_some()).collect()
            }
            _ if self.variable(place).is_some() && self.is_target(place) => vec![place],
            _ => Vec::new(),
        }
    }

    fn is_target(&self, mut place: usize) -> bool {
        for _ in 0..MAX_TARGETS {
            place = self.tokens.past(place);
            loop {
                place = match self.tokens.at(place) {
                    Mark(b"." | b":") => place + 2,
                    Mark(b"(" | b"[" | b"{") | Text(_) => self.tokens.past(place),
                    Mark(b",") => break,
                    other => return other == Mark(b"="),
                }
            }
            place += 1;
            if !matches!(self.tokens.at(place), Name(_) | Mark(b"(")) {
                break;
            }
        }
        false
    }

    /// Whether what stands at `place` is handed straight to `register_function`.
    fn is_registered(&self, place: usize) -> bool {
        let tokens = &self.tokens;
        let call = |at: usize, rest: &str| {
            ["redis", "server"]
                .iter()
                .any(|api| tokens.follow(at, &format!("{api} . register_function {rest}")))
        };
        let table = || (0..place).rev().find(|&at| tokens.past(at) > place).map(|at| at + 1);
        call(place, "( ' ,")
            || tokens.follow(place, "callback =")
                && table().is_some_and(|at| call(at, "{") || call(at, "( {"))
    }

    /// For a function that only `FCALL` can call: the place of its first parameter.
    fn callback(&self, place: usize) -> Option<usize> {
        if self.is_registered(place) {
            return Some(place + 2);
        }
        let name = self.variable(place + 1).filter(|_| self.tokens.follow(place, "local"))?;
        let mut uses =
            self.tokens.places().filter(|&at| at != place + 1 && self.tokens.at(at) == Name(name));
        let is_whole =
            |at: usize| matches!(self.tokens.at(at + 1), Mark(b")" | b"}" | b"," | b";"));
        uses.all(|at| self.variable(at).is_none() || is_whole(at) && self.is_registered(at))
            .then_some(place + 3)
    }

    /// `table` names the keys, and may be bound at `parameters` alone.
    fn is_confined(&self, table: &[u8], parameters: &[usize]) -> bool {
        let (tokens, keys) = (&self.tokens, self.key_names(table));
        tokens.places().all(|place| match self.variable(place) {
            Some(name) if name == table => parameters.contains(&place) || self.only_reads(place),
            Some(b"unpack" | b"ipairs" | b"pairs") => !self.bindings.contains(&place),
            Some(b"redis" | b"server") => match tokens.at(place + 2) {
                _ if !tokens.read(place + 1, ".") => false,
                Name(b"call" | b"pcall") => {
                    self.call_is_confined(place + 3, table, &keys).is_some()
                }
                _ => true,
            },
            Some(name) => !ESCAPES.contains(&name),
            None => true,
        })
    }

    fn only_reads(&self, table: usize) -> bool {
        let tokens = &self.tokens;
        let is_unpacked = tokens.follow(table, "unpack (") && self.variable(table - 2).is_some();
        !self.bindings.contains(&table)
            && (tokens.read(table + 1, "[")
                || tokens.follow(table, "#") && !tokens.read(table + 1, "^")
                || is_unpacked && matches!(tokens.at(table + 1), Mark(b")" | b","))
                || self.is_iterated(table))
    }

    fn is_iterated(&self, table: usize) -> bool {
        (self.tokens.follow(table, "in ipairs (") || self.tokens.follow(table, "in pairs ("))
            && self.tokens.read(table + 1, ") do")
    }

    /// The end of `table[...]`, if that is at `place`.
    fn element(&self, place: usize, table: &[u8]) -> Option<usize> {
        let is_element = self.tokens.at(place) == Name(table) && self.tokens.read(place + 1, "[");
        is_element.then(|| self.tokens.past(place + 1))
    }

    /// The variables that are never given anything but an element of `table`.
    fn key_names(&self, table: &[u8]) -> HashSet<&'a [u8]> {
        const GO_ON: &str = ". : ( [ { .. + - * / % ^ == ~= < <= > >= and or";
        let (tokens, mut given) = (&self.tokens, HashSet::new());
        for place in tokens.places() {
            if tokens.read(place, "for _ , _")
                && tokens.at(place + 7) == Name(table)
                && self.is_iterated(place + 7)
            {
                given.insert(place + 3);
            }
            let names =
                if tokens.read(place, "local") { self.name_list(place + 1) } else { continue };
            let mut before = place + 2 * names.len();
            for (index, name) in names.into_iter().enumerate() {
                let is_next = tokens.read(before, if index == 0 { "=" } else { "," });
                let Some(end) = self.element(before + 1, table).filter(|_| is_next) else { break };
                if GO_ON.split(' ').any(|mark| tokens.read(end, mark)) || tokens.read(end, "'") {
                    break;
                }
                given.insert(name);
                before = end;
            }
        }
        let mut names = HashSet::from_iter(given.iter().filter_map(|&place| self.variable(place)));
        for name in self.bindings.difference(&given).filter_map(|&place| self.variable(place)) {
            names.remove(name);
        }
        // These two can hold a string without being bound.
        &names - &HashSet::from([&b"self"[..], b"_VERSION"])
    }

    fn arguments(&self, opener: usize) -> Option<Vec<Range<usize>>> {
        let (tokens, closer) = (&self.tokens, self.tokens.past(opener) - 1);
        let (mut arguments, mut start, mut place) = (Vec::new(), opener + 1, opener + 1);
        while place < closer {
            match tokens.at(place) {
                // Its body could hold commas that part no arguments.
                Mark(b"function") => return None,
                Mark(b",") => arguments.push(std::mem::replace(&mut start, place + 1)..place),
                _ => {}
            }
            place = tokens.past(place);
        }
        arguments.push(start..closer);
        tokens.read(opener, "( '").then_some(arguments)
    }

    fn call_is_confined(&self, opener: usize, table: &[u8], keys: &HashSet<&[u8]>) -> Option<()> {
        let (tokens, arguments) = (&self.tokens, self.arguments(opener)?);
        let literals = Vec::from_iter(arguments.iter().map(|range| match tokens.at(range.start) {
            Text(text) | Number(text) if range.len() == 1 => Arg::Bytes(text),
            _ => Arg::Bytes(b""),
        }));
        let command = TABLE.meant_by(&literals)?;
        let last = arguments.last()?.clone();
        let unpacks_keys = tokens.read(last.start, "unpack (")
            && tokens.at(last.start + 2) == Name(table)
            && !tokens.read(last.start + 3, "[")
            && tokens.past(last.start + 1) == last.end;
        // A call or `...` at the end stands for any number of arguments.
        let is_open = last.len() > 1
            && matches!(tokens.at(last.end - 1), Mark(b")" | b"}") | Text(_))
            || tokens.at(last.end - 1) == Mark(b"...");
        let is_key = |index: usize| {
            let range = &arguments[index];
            self.element(range.start, table) == Some(range.end)
                || matches!(tokens.at(range.start), Name(name) if range.len() == 1 && keys.contains(name))
                || unpacks_keys && *range == last
        };
        let confined = match command.implementation {
            Implementation::Session(_) => matches!(command.spec.name, "time" | "ping" | "echo"),
            Implementation::Data(data) => {
                let is_known = |places| match places {
                    KeyPlaces::Range { first, last, .. } => {
                        !is_open
                            || unpacks_keys
                            || last >= 0 && first + (last as usize) < arguments.len() - 1
                    }
                    KeyPlaces::Counted(at) => literals
                        .get(at)
                        .and_then(|count| count.to_i64())
                        .is_some_and(|count| (0..(arguments.len() - at) as i64).contains(&count)),
                    KeyPlaces::CountedPairs(_) | KeyPlaces::Streams(_) | KeyPlaces::Found(_) => {
                        false
                    }
                };
                matches!(
                    data.action,
                    Action::Whole(_) | Action::Blocking(..) | Action::PerKey { .. }
                ) && command.spec.keys().iter().all(|keys| is_known(keys.places))
                    && self.key_places(command.spec, &literals, is_open).all(is_key)
            }
        };
        confined.then_some(())
    }

    /// With an open end, a run of keys that is counted from the end may cover any argument.
    fn key_places(
        &self,
        spec: &Spec,
        literals: &[Arg],
        is_open: bool,
    ) -> impl Iterator<Item = usize> {
        let padded = [literals, &[Arg::Bytes(b""); 2][..2 * usize::from(is_open)]].concat();
        let places = Vec::from_iter(spec.key_positions(&padded));
        let count = literals.len();
        places.into_iter().filter(move |&place| place < count)
    }
}
