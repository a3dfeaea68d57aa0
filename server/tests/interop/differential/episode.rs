//! One seed's run: from empty servers, through random steps, to a comparison of all contents.

use std::collections::HashSet;

use fastrand::Rng;
use pinion_protocol::Opcode;

use super::calls::{Call, Calls};
use super::contents::{DATABASES, field_deadlines, reads};
use super::leeway::{Leeway, leaves, sorted};
use super::picks::{Candidates, bytes, pop_instead, whole_scan};
use super::pools::{Family, GEO_STRING, LEX_STRING};
use super::servers::{Party, Reply, Servers};
use super::wire::opcode_of;
use crate::support::*;

const STEPS: usize = 100;
const HISTORY_SHOWN: usize = 8;
/// These change the connection or the server, so they are sent only with fixed arguments.
const SCRIPTED: [&str; 3] = ["config|set", "hello", "reset"];
/// Settings with their default, and a value at which an episode's few elements reach the limit.
const ENCODINGS: [(&str, &str, &str); 5] = [
    ("hash-max-listpack-entries", "512", "2"),
    ("set-max-listpack-entries", "128", "2"),
    ("list-max-listpack-size", "-2", "2"),
    ("stream-node-max-entries", "100", "2"),
    ("hll-sparse-max-bytes", "3000", "30"),
];

/// In Valkey these break a watch even when they change no element.
const IDLE_WRITERS: [&str; 2] = ["ltrim", "pfcount"];

pub struct Fault {
    pub command: String,
    pub report: String,
}

/// What has had a reply compared that was no error.
#[derive(Default)]
pub struct Coverage {
    pub commands: HashSet<String>,
    /// Those of the commands that were sent in their binary form.
    pub opcodes: HashSet<Opcode>,
}

type Verdict = Result<(), Fault>;

pub struct Episode<'a> {
    random: Rng,
    calls: Calls,
    commands: &'a [Declaration],
    servers: &'a mut Servers,
    covered: &'a mut Coverage,
    history: Vec<Call>,
    has_subscribed: bool,
}

impl<'a> Episode<'a> {
    pub fn new(
        seed: u64,
        commands: &'a [Declaration],
        servers: &'a mut Servers,
        covered: &'a mut Coverage,
    ) -> Self {
        let mut random = Rng::with_seed(seed);
        let calls = Calls::new(random.fork());
        Self { random, calls, commands, servers, covered, history: vec![], has_subscribed: false }
    }

    pub fn run(mut self) -> Verdict {
        self.start()?;
        // Most steps stay within one group, so that they build on each other.
        let theme = &self.random.choice(self.commands).unwrap().group;
        let mut filled = Vec::new();
        for _ in 0..STEPS {
            let command = self.choose(theme);
            let family = Family::of(command, &[]);
            let fills = if filled.contains(&family) { self.random.u8(..15) / 14 } else { 3 };
            filled.push(family);
            for _ in 0..fills {
                self.calls.pools.fill(family).into_iter().try_for_each(|fill| self.single(fill))?;
            }
            self.step(command, theme)?;
        }
        self.compare_contents()
    }

    fn start(&mut self) -> Verdict {
        self.servers.each(Party::reset);
        let version = if self.servers.reference().wire.protocol() == Resp2 { "2" } else { "3" };
        let mut settings = vec!["CONFIG", "SET", "notify-keyspace-events", "KEA"];
        for (name, usual, low) in ENCODINGS {
            settings.extend([name, if self.random.u8(..3) == 0 { low } else { usual }]);
        }
        let configure = Call { name: "config|set".into(), ..Call::new(&settings) };
        let hello = Call::new(&["HELLO", version]);
        let strings = Call::new(&["MSET", LEX_STRING, "text", GEO_STRING, "text"]);
        self.pipeline(&[Call::new(&["RESET"]), hello, configure, Call::new(&["FLUSHALL"]), strings])
    }

    fn choose(&mut self, theme: &str) -> &'a Declaration {
        let any_group = self.random.u8(..4) == 0;
        loop {
            let command = self.random.choice(self.commands).unwrap();
            if !SCRIPTED.contains(&command.name.as_str()) && (any_group || command.group == theme) {
                return command;
            }
        }
    }

    fn step(&mut self, command: &Declaration, theme: &str) -> Verdict {
        let call = self.calls.any(command);
        if is_subscription(&call) {
            self.has_subscribed = true;
            return self.listen(&call, true);
        }
        let may_wait = command.flags.iter().any(|flag| flag == "blocking");
        if call.name == "multi" {
            self.transaction(Vec::new(), theme)
        } else if can_be_queued(&call) && self.random.u8(..12) < if may_wait { 9 } else { 1 } {
            self.transaction(vec![call], theme)
        } else {
            self.single(call)
        }
    }

    /// A call on its own, for which the reference can be asked what is open.
    fn single(&mut self, call: Call) -> Verdict {
        let mut leeway = Leeway::of(&call);
        let key = call.args.get(1).cloned().unwrap_or_default();
        let reference = self.servers.reference();
        if is_unsorted_sort(&call) && show(&reference.ask(&[&b"TYPE"[..], &key])) == "set" {
            return Ok(());
        }
        if matches!(leeway, Leeway::HashOrder(_))
            && show(&reference.ask(&[&b"OBJECT"[..], b"ENCODING", &key])) == "'listpack'"
        {
            leeway = Leeway::None;
        }
        let candidates = (leeway == Leeway::Pick).then(|| Candidates::of(&call, reference));

        self.history.push(call.clone());
        let replies = self.servers.send(std::slice::from_ref(&call)).remove(0);
        self.judge(&call, leeway, &replies)?;
        self.listen(&call, false)?;
        if IDLE_WRITERS.contains(&call.name.as_str()) {
            self.single(Call::new(&["UNWATCH"]))?;
        }
        let values = Vec::from_iter(replies.into_iter().map(|reply| reply.value));
        match (leeway, candidates) {
            _ if matches!(values[0], Value::Error(_)) => Ok(()),
            // What a made-up cursor leaves out depends on the table.
            (Leeway::Pages(cursor_at), _) if call.args[cursor_at] != b"0" => Ok(()),
            (Leeway::Pages(cursor_at), _) => {
                let mut first = values.iter();
                let scan =
                    |party: &mut _| whole_scan(party, &call, cursor_at, first.next().unwrap());
                let scans = self.servers.each(scan);
                self.require(&call, "in a whole scan", &scans, |a, b| a == b)
            }
            (_, Some(candidates)) => {
                self.require(&call, "in its picks", &values, |_, found| candidates.include(found))?;
                if call.name == "spop" {
                    for (party, taken) in self.servers.0.iter_mut().zip(&values) {
                        pop_instead(party, &key, taken, &values[0]);
                        party.listen(None);
                    }
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn transaction(&mut self, mut queued: Vec<Call>, theme: &str) -> Verdict {
        if self.random.u8(..3) == 0 {
            let command = self.choose(theme);
            let key = self.calls.pools.key_of(Family::of(command, &[]));
            self.single(Call::new(&["WATCH", &key]))?;
            let disturbance = self.calls.any(command);
            if can_be_queued(&disturbance) {
                self.single(disturbance)?;
            }
        }
        for _ in 0..self.random.u8(..5) {
            let command = self.choose(theme);
            queued.extend(Some(self.calls.any(command)).filter(can_be_queued));
        }
        let end = Call::new(&[if self.random.u8(..10) == 0 { "DISCARD" } else { "EXEC" }]);
        let block = [&[Call::new(&["MULTI"])], &queued[..], std::slice::from_ref(&end)].concat();
        self.history.extend(block.clone());
        let mut replies = self.servers.send(&block);
        let results = replies.pop().unwrap();
        let mut accepted = Vec::new();
        for (call, replies) in block.iter().zip(&replies) {
            self.judge(call, Leeway::None, replies)?;
            accepted.extend((show(&replies[0].value) == "QUEUED").then_some(call));
        }

        let ran = |reply: &Reply| matches!(&reply.value, Value::Array(all) if all.len() == accepted.len());
        if !results.iter().all(ran) {
            return self.judge(&end, Leeway::None, &results);
        }
        for (at, call) in accepted.iter().enumerate() {
            let values = Vec::from_iter(results.iter().map(|all| all.value.items()[at].clone()));
            self.require(call, "in a transaction", &values, |a, b| Leeway::of(call).allows(a, b))?;
            self.cover(call, &values[0]);
        }
        self.judge(&end, Leeway::Content, &results)?;
        self.listen(&end, false)
    }

    /// Compares what the listeners have heard because of `call`, which they may have to `send`.
    fn listen(&mut self, call: &Call, send: bool) -> Verdict {
        if !self.has_subscribed {
            return Ok(());
        }
        self.history.extend(send.then(|| call.clone()));
        let heard = self.servers.each(|party| Value::Array(party.listen(send.then_some(call))));
        // Patterns match in any order, and leaving all channels pairs them with any count.
        let leaves_all = send && call.args.len() == 1;
        let canonical = |frames: &Value| {
            sorted(&if leaves_all { Value::Array(leaves(frames)) } else { frames.clone() }, 1)
        };
        self.require(call, "for a subscriber", &heard, |a, b| canonical(a) == canonical(b))?;
        if send {
            self.cover(call, &heard[0].items()[0]);
        }
        Ok(())
    }

    fn compare_contents(&mut self) -> Verdict {
        for database in DATABASES {
            self.pipeline(&[Call::new(&["SELECT", database]), Call::new(&["KEYS", "*"])])?;
            let reference = self.servers.reference();
            let mut calls = Vec::new();
            for key in sorted(&reference.ask(&["KEYS", "*"]), 1).items().iter().map(bytes) {
                let kind = reference.ask(&[&b"TYPE"[..], &key]).text();
                calls.extend(reads(&key, &kind));
                if kind == "hash" {
                    calls.push(field_deadlines(&key, &reference.ask(&[&b"HKEYS"[..], &key])));
                }
            }
            self.pipeline(&calls)?;
        }
        Ok(())
    }

    fn pipeline(&mut self, calls: &[Call]) -> Verdict {
        let replies = self.servers.send(calls);
        calls
            .iter()
            .zip(replies)
            .try_for_each(|(call, all)| self.judge(call, Leeway::of(call), &all))
    }

    fn judge(&mut self, call: &Call, leeway: Leeway, replies: &[Reply]) -> Verdict {
        let values = Vec::from_iter(replies.iter().map(|reply| reply.value.clone()));
        self.require(call, "in its reply", &values, |a, b| leeway.allows(a, b))?;
        self.cover(call, &values[0]);
        // Equal values in one protocol must also be equal bytes.
        let parties = &self.servers.0;
        let spelling = |at: usize| {
            let comparable = parties[at].wire == parties[0].wire && values[at] == values[0];
            Value::Bulk(replies[if comparable { at } else { 0 }].bytes.clone())
        };
        let spellings = Vec::from_iter((0..replies.len()).map(spelling));
        self.require(call, "in its bytes", &spellings, |a, b| a == b)
    }

    fn cover(&mut self, call: &Call, reply: &Value) {
        if !matches!(reply, Value::Error(_)) && *reply != Value::Status(b"QUEUED".into()) {
            self.covered.commands.insert(call.name.clone());
            let binary = self.servers.0.iter().filter(|party| party.wire.protocol() == Respb);
            let frames = binary.map(|party| party.wire.encode(&call.args));
            self.covered.opcodes.extend(frames.filter_map(|frame| opcode_of(&frame)));
        }
    }

    /// Requires each server's value to `agree` with the reference's.
    fn require(
        &self,
        call: &Call,
        place: &str,
        values: &[Value],
        agree: impl Fn(&Value, &Value) -> bool,
    ) -> Verdict {
        let Some(at) = (1..values.len()).find(|&at| !agree(&values[0], &values[at])) else {
            return Ok(());
        };
        let mut report = format!("`{call:.200}` differs {place}");
        let texts = [0, at].map(|at| show(&values[at]));
        let common = texts[0].chars().zip(texts[1].chars()).take_while(|(a, b)| a == b).count();
        for (at, text) in [0, at].into_iter().zip(texts) {
            let excerpt = String::from_iter(text.chars().skip(common.saturating_sub(80)).take(240));
            report += &format!("\n  {:>8}: {excerpt}", self.servers.0[at].name);
        }
        // Keys are the arguments with a colon.
        let keys = Vec::from_iter(call.args.iter().filter(|arg| arg.contains(&b':')));
        // An EXEC has no keys of its own, and depends on what has happened since the WATCH.
        let shown = if call.name == "exec" { 3 * HISTORY_SHOWN } else { HISTORY_SHOWN };
        let related = Vec::from_iter(self.history.iter().filter(|earlier| {
            keys.is_empty() || keys.iter().any(|key| earlier.args.contains(key))
        }));
        report += "\n  The last calls on its keys:";
        for earlier in &related[related.len().saturating_sub(shown)..] {
            report += &format!("\n    {earlier:.160}");
        }
        Err(Fault { command: call.name.clone(), report })
    }
}

fn is_subscription(call: &Call) -> bool {
    call.name.ends_with("subscribe")
}

/// Whether `SORT` is told to keep the key's own order, which a set does not have.
fn is_unsorted_sort(call: &Call) -> bool {
    let is_unsorted =
        |pair: &[Vec<u8>]| pair[0].eq_ignore_ascii_case(b"BY") && !pair[1].contains(&b'*');
    call.name.starts_with("sort") && call.args.windows(2).any(is_unsorted)
}

/// Not what ends a block, nor what needs the reference's help to keep the servers in step.
fn can_be_queued(call: &Call) -> bool {
    !["multi", "exec", "discard", "spop"].contains(&call.name.as_str())
        && !is_subscription(call)
        && !is_unsorted_sort(call)
}
