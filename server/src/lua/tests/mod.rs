mod conversions;
mod functions;
mod limits;
mod sandbox;

use std::thread;

use pinion_protocol::{Arg, Framing, Protocol, Reply};
use pinion_store::spec::{Error, Result};

use super::{Caller, Input, Interpreter};

const MEMORY_LIMIT: usize = 16 << 20;
const SHARD_STACK: usize = 8 << 20;
const KILLED: Error = Error::new("ERR killed");

/// `raw` answers with its argument, in which `|` ends a line. `count` counts its arguments, and any
/// other command gives them back.
#[derive(Default)]
struct Mock {
    is_killed: bool,
    calls_after_kill: usize,
    kills: bool,
}

impl Caller for Mock {
    fn call(&mut self, args: &[Arg], protocol: Protocol, out: &mut Vec<u8>) {
        self.calls_after_kill += usize::from(self.is_killed);
        let mut reply = Reply::new(out, Framing::new(protocol, 0));
        if args[0].is("raw") {
            reply.raw(str::from_utf8(args[1].bytes()).unwrap().replace('|', "\r\n").as_bytes());
        } else if args[0].is("count") {
            reply.integer(args.len() as i64 - 1);
        } else {
            reply.array(args.len() - 1);
            args[1..].iter().for_each(|arg| reply.bulk(arg.bytes()));
        }
    }

    fn is_allowed(&mut self, args: &[Arg]) -> Result<bool> {
        if args[0].is("unknown") { Err(Error::SYNTAX) } else { Ok(args[0].is("get")) }
    }

    fn check_in(&mut self) -> Result {
        // Once only, so that the interpreter has to remember it.
        if std::mem::take(&mut self.kills) {
            self.is_killed = true;
            return Err(KILLED);
        }
        Ok(())
    }
}

const INPUT: Input = Input { keys: &[Arg::Bytes(b"key")], args: &[Arg::Int(7), Arg::Float(0.5)] };

fn interpreter() -> Interpreter {
    Interpreter::new(MEMORY_LIMIT).unwrap()
}

/// The reply in RESP3, with `|` for each line's end. A failure begins with `!`.
fn shown(work: impl FnOnce(&mut Reply) -> Result) -> String {
    let mut out = Vec::new();
    match work(&mut Reply::new(&mut out, Framing::new(Protocol::Resp3, 0))) {
        Ok(()) => String::from_utf8_lossy(&out).replace("\r\n", "|"),
        Err(error) => format!("!{}", String::from_utf8_lossy(error.text())),
    }
}

fn eval_for(lua: &mut Interpreter, caller: &mut Mock, source: &str) -> String {
    shown(|reply| {
        let script = lua.check_script(source.as_bytes())?;
        lua.eval(&script, INPUT, caller, reply)
    })
}

fn eval(lua: &mut Interpreter, source: &str) -> String {
    eval_for(lua, &mut Mock::default(), source)
}

/// Runs each line, `script => reply`, in one state. `...` in a reply stands for any text.
fn check(cases: &str) {
    check_with(cases, eval);
}

fn check_with(cases: &str, run: fn(&mut Interpreter, &str) -> String) {
    let cases = cases.to_owned();
    let shard = thread::Builder::new().stack_size(SHARD_STACK).spawn(move || faults(&cases, run));
    let faults = shard.unwrap().join().unwrap();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

fn faults(cases: &str, run: fn(&mut Interpreter, &str) -> String) -> Vec<String> {
    let mut lua = interpreter();
    Vec::from_iter(cases.trim().lines().filter_map(|case| {
        let (source, expected) = case.trim().split_once(" => ").unwrap();
        let found = run(&mut lua, &source.replace('¶', "\n"));
        let agrees = match expected.split_once("...") {
            Some((start, rest)) => found.starts_with(start) && found.contains(rest),
            None => found == expected,
        };
        (!agrees).then(|| format!("{source}\n  gave {found:.300}\n  not  {expected}"))
    }))
}
