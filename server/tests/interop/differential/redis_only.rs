//! The commands and options that Valkey lacks, against Redis.

use fastrand::Rng;

use super::generated::{Words, compare};
use crate::peers::{Peer, REDIS, REDIS_8_8};
use crate::support::*;

const COMMANDS: [&str; 2] = ["xdelex", "xackdel"];
const OPTIONS: [&str; 7] = ["DIFF", "DIFF1", "ANDOR", "ONE", "KEEPREF", "DELREF", "ACKED"];

/// What is left can be sent to Valkey.
pub fn leave_out(mut commands: Vec<Declaration>) -> Vec<Declaration> {
    commands.retain(|command| !COMMANDS.contains(&&*command.name));
    commands.iter_mut().for_each(|command| leave_out_options(&mut command.arguments));
    commands
}

fn leave_out_options(arguments: &mut Vec<Argument>) {
    arguments.retain_mut(|argument| match &mut argument.form {
        Form::Choice(parts) | Form::Block(parts) => {
            leave_out_options(parts);
            !parts.is_empty()
        }
        _ => !argument.token.as_deref().is_some_and(|token| OPTIONS.contains(&token)),
    });
}

/// Replaces each lower-case word that has a pool by a draw from it.
struct Generator<'a> {
    random: &'a mut Rng,
    /// The ID of the stream's last entry.
    last: usize,
    /// Whether trims have a `~`.
    is_rough: bool,
}

impl Generator<'_> {
    fn expand(&mut self, template: &str, call: &mut Words) {
        for word in template.split_whitespace() {
            let pool = match word {
                "operation" => "DIFF,diff1,ANDOR,ONE,one,XOR",
                "string" => "a,b,c,d,a,b,c,d,none,s",
                "stream" => "s,s,s,s,s,s,s,s,s,s,none,a",
                "group" => "g,g,h,h,other",
                "references" => ",KEEPREF,DELREF,delref,ACKED,ACKED,acked,ACKED DELREF",
                "ids" => "IDS 1 id,ids 2 id id,IDS 4 id id id id,IDS 3 id id id,IDS 1 id,odd",
                "odd" => "IDS 0 id,IDS 2 id,IDS 1 id id,IDS 2 id x,IDS x id,IDS,id id id",
                "trim" if self.is_rough => "MAXLEN ~ id,MINID ~ id,MAXLEN ~ id LIMIT limit",
                "trim" => "MAXLEN id,MAXLEN = id,MINID id",
                "limit" => "0,50,100,150,250",
                "next" => {
                    self.last += 1;
                    &self.last.to_string()
                }
                "id" => &self.random.usize(..self.last + 3).to_string(),
                "bytes" => {
                    call.push((0..self.random.usize(..70)).map(|_| self.random.u8(..)).collect());
                    continue;
                }
                _ => "",
            };
            match self.random.choice(Vec::from_iter(pool.split(','))).unwrap() {
                _ if pool.is_empty() => call.push(word.into()),
                choice => self.expand(choice, call),
            }
        }
    }

    fn call(&mut self, template: &str) -> Words {
        let mut call = Words::new();
        self.expand(template, &mut call);
        call
    }
}

const TEMPLATES: &[&str] = &[
    "SET string bytes XX",
    "BITOP operation d string",
    "BITOP operation d string string",
    "BITOP operation d string string string string",
    "XADD s next f v",
    "XADD s references trim next f v",
    "XADD s trim references next f v",
    "XTRIM stream trim references",
    "XTRIM stream references trim",
    "XDELEX stream references ids",
    "XDELEX stream ids references",
    "XACKDEL stream group references ids",
    "XACKDEL stream group references ids",
    "XACKDEL stream group ids references",
    "XREADGROUP GROUP group reader COUNT id STREAMS s >",
    "XREADGROUP GROUP group reader COUNT id NOACK STREAMS s >",
    "XACK s group id id id id id id id id",
    "XGROUP SETID s group id",
];
const READS: [&str; 4] = ["GET d", "XLEN s", "XPENDING s g", "XPENDING s h"];

fn episode(random: &mut Rng, is_rough: bool) -> Vec<Words> {
    let mut script = vec!["MSET a bytes b bytes c bytes"];
    script.extend(vec!["XADD s next f v"; random.choice([5, 12, 12, 260]).unwrap()]);
    for group in ["XGROUP CREATE s g 0", "XGROUP CREATE s h id"] {
        script.extend((random.u8(..5) > 0).then_some(group));
    }
    for _ in 0..25 {
        let template = *random.choice(TEMPLATES).unwrap();
        script.push(template);
        script.extend(if template.starts_with('X') { &READS[1..] } else { &READS[..1] });
    }
    script.push("XRANGE s - +");
    let mut generator = Generator { random, last: 0, is_rough };
    script.into_iter().map(|template| generator.call(template)).collect()
}

fn compare_with(program: &str, is_rough: bool) {
    let episode = |random: &mut Rng| episode(random, is_rough);
    let succeeded = compare(&Peer::start(program), "", episode, |_, theirs, ours| theirs == ours);
    for name in COMMANDS.iter().chain(&["bitop|diff", "bitop|diff1", "bitop|andor", "bitop|one"]) {
        assert!(succeeded.contains(name.as_bytes()), "no call succeeded of {name}");
    }
}

#[test]
fn random_commands_agree_with_redis() {
    compare_with(REDIS, false);
}

/// In Redis 8.2, a rough trim with `DELREF` or `ACKED` never removes anything.
#[test]
fn rough_trims_agree_with_a_later_redis() {
    compare_with(REDIS_8_8, true);
}
