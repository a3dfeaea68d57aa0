//! The table that scripts know as `redis` and as `server`.

use std::rc::Rc;

use mlua::{BorrowedBytes, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};
use pinion_protocol::number::DoubleBuffer;
use pinion_protocol::{Arg, Protocol};
use tracing::{debug, info, trace, warn};

use super::failure::{before_nul, error_table, raise, trim_line_breaks};
use super::run::Run;
use super::to_reply::number_of;
use super::{from_reply, registration, sha_of};

/// The release whose commands Pinion has, as `INFO` gives it.
const VERSION: [i64; 3] = [7, 4, 0];
const REPL_AOF: i64 = 1;
const REPL_ALL: i64 = 3;
const MAX_LOG_LINE: usize = 1024;
const SHORT_REPLY: usize = 1024;
const MAX_KEPT_BUFFER: usize = 64 << 10;

/// Whom a table is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Audience {
    Script,
    Function,
    /// A library's top level.
    Loading,
}

pub(super) fn table(lua: &Lua, run: &Rc<Run>, audience: Audience) -> Result<Table> {
    let api = Builder { lua, run, table: lua.create_table()? };
    api.table.raw_set("SERVER_NAME", "pinion")?;
    api.version("REDIS_VERSION", VERSION)?;
    api.version("VALKEY_VERSION", VERSION)?;
    api.numbers(&[("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)])?;
    api.function("log", log)?;
    if audience == Audience::Loading {
        api.function("register_function", registration::register)?;
        return Ok(api.table);
    }
    api.function("call", |lua, run, args| call(lua, run, args, |_, text| Err(raise(text))))?;
    api.function("pcall", |lua, run, args| call(lua, run, args, error_value))?;
    api.function("acl_check_cmd", acl_check_cmd)?;
    api.function("error_reply", error_reply)?;
    api.function("status_reply", status_reply)?;
    api.function("sha1hex", sha1hex)?;
    api.function("setresp", setresp)?;
    api.function("set_repl", set_repl)?;
    api.numbers(&[("REPL_NONE", 0), ("REPL_AOF", REPL_AOF), ("REPL_ALL", REPL_ALL)])?;
    api.numbers(&[("REPL_SLAVE", 2), ("REPL_REPLICA", 2)])?;
    if audience == Audience::Script {
        // What these answer when effects are logged and no debugger is attached, as is always so.
        api.function("replicate_commands", |_, _, _| Ok(true))?;
        api.function("breakpoint", |_, _, _| Ok(false))?;
        api.function("debug", |_, _, _| Ok(()))?;
    }
    Ok(api.table)
}

pub(super) struct Builder<'a> {
    pub(super) lua: &'a Lua,
    pub(super) run: &'a Rc<Run>,
    pub(super) table: Table,
}

impl Builder<'_> {
    pub(super) fn function<R: IntoLuaMulti>(
        &self,
        name: &str,
        body: impl Fn(&Lua, &Run, &[Value]) -> Result<R> + 'static,
    ) -> Result<()> {
        let run = Rc::clone(self.run);
        let function =
            move |lua: &Lua, mut args: MultiValue| body(lua, &run, args.make_contiguous());
        self.table.raw_set(name, self.lua.create_function(function)?)
    }

    fn numbers(&self, numbers: &[(&str, i64)]) -> Result<()> {
        numbers.iter().try_for_each(|&(name, number)| self.table.raw_set(name, number))
    }

    fn version(&self, name: &str, [major, minor, patch]: [i64; 3]) -> Result<()> {
        self.table.raw_set(name, format!("{major}.{minor}.{patch}"))?;
        self.table.raw_set(format!("{name}_NUM"), major << 16 | minor << 8 | patch)
    }
}

/// One argument of a command.
enum Word {
    Text(BorrowedBytes),
    Number { digits: [u8; 32], len: usize },
}

impl Word {
    fn new(value: &Value) -> Option<Self> {
        if let Value::String(text) = value {
            return Some(Self::Text(text.as_bytes()));
        }
        let (number, mut buffer) = (number_of(value)?, DoubleBuffer::new());
        let is_negative_nan = number.is_nan() && number.is_sign_negative();
        // The addition takes the sign off a zero.
        let text = if is_negative_nan { "-nan" } else { buffer.format(number + 0.0) };
        let mut digits = [0; 32];
        digits.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        Some(Self::Number { digits, len: text.len() })
    }

    fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(bytes) => bytes,
            Self::Number { digits, len } => &digits[..*len],
        }
    }
}

fn with_command<T>(
    run: &Run,
    values: &[Value],
    work: impl FnOnce(&[Arg]) -> T,
) -> std::result::Result<T, &'static str> {
    if values.is_empty() {
        return Err("ERR Please specify at least one argument for this call");
    }
    let mut words = Vec::with_capacity(values.len());
    for value in values {
        words.push(Word::new(value).ok_or("ERR Command arguments must be strings or integers")?);
    }
    // One string can be passed thousands of times.
    if words.iter().map(|word| word.bytes().len()).sum::<usize>() > run.memory_limit {
        return Err("ERR Command arguments are larger than the memory limit of scripts");
    }
    Ok(work(&Vec::from_iter(words.iter().map(|word| Arg::Bytes(word.bytes())))))
}

fn call(
    lua: &Lua,
    run: &Run,
    values: &[Value],
    fail: fn(&Lua, &[u8]) -> Result<Value>,
) -> Result<Value> {
    let mut reply = run.reply_buffer.take();
    let outcome = with_command(run, values, |args| {
        run.with_caller(|caller| caller.call(args, run.protocol.get(), &mut reply))
    });
    match outcome {
        Ok(called) => called?,
        Err(text) => return fail(lua, text.as_bytes()),
    }
    let value = match from_reply::error_text(lua, &reply)? {
        Some(text) => fail(lua, text),
        None if reply.len() <= SHORT_REPLY && !reply.starts_with(b":") => {
            run.briefly_unlimited(lua, || from_reply::read(lua, &reply))
        }
        None => from_reply::read(lua, &reply),
    };
    if reply.capacity() <= MAX_KEPT_BUFFER {
        reply.clear();
        run.reply_buffer.set(reply);
    } else {
        run.check_in()?;
    }
    value
}

fn error_value(lua: &Lua, text: &[u8]) -> Result<Value> {
    error_table(lua, text).map(Value::Table)
}

fn acl_check_cmd(_: &Lua, run: &Run, values: &[Value]) -> Result<bool> {
    with_command(run, values, |args| run.with_caller(|caller| caller.is_allowed(args)))
        .map_err(raise)??
        .map_err(|error| raise(error.text()))
}

const WRONG_ARGUMENTS: &[u8] = b"ERR wrong number or type of arguments";

fn error_reply(lua: &Lua, _: &Run, args: &[Value]) -> Result<Value> {
    let [Value::String(text)] = args else { return error_value(lua, WRONG_ARGUMENTS) };
    let text = text.as_bytes();
    let text = before_nul(text.strip_prefix(b"-").unwrap_or(&text));
    let (code, message) = match text.iter().position(|&byte| byte == b' ') {
        Some(space) => text.split_at(space + 1),
        None => (&b"ERR "[..], text),
    };
    error_value(lua, &[code, trim_line_breaks(message)].concat())
}

fn status_reply(lua: &Lua, _: &Run, args: &[Value]) -> Result<Value> {
    let [text @ Value::String(_)] = args else { return error_value(lua, WRONG_ARGUMENTS) };
    lua.create_table_from([("ok", text)]).map(Value::Table)
}

fn sha1hex(lua: &Lua, run: &Run, args: &[Value]) -> Result<LuaString> {
    let [value] = args else { return Err(raise("ERR wrong number of arguments")) };
    run.check_in()?;
    let text = lua.coerce_string(value.clone())?.map(|text| text.as_bytes());
    lua.create_string(sha_of(text.as_deref().unwrap_or_default()))
}

/// Strings that spell a number count as one.
fn integer_of(lua: &Lua, value: &Value) -> Result<Option<i64>> {
    Ok(lua.coerce_number(value.clone())?.map(|number| number as i64))
}

fn setresp(lua: &Lua, run: &Run, args: &[Value]) -> Result<()> {
    let [version] = args else { return Err(raise("ERR server.setresp() requires one argument.")) };
    run.protocol.set(match integer_of(lua, version)? {
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        _ => return Err(raise("ERR RESP version must be 2 or 3.")),
    });
    Ok(())
}

fn set_repl(lua: &Lua, _: &Run, args: &[Value]) -> Result<()> {
    let [flags] = args else { return Err(raise("ERR server.set_repl() requires one argument.")) };
    match integer_of(lua, flags)?.unwrap_or(0) {
        REPL_AOF | REPL_ALL => Ok(()),
        0..REPL_ALL => Err(raise(
            "ERR Every effect of a script is logged: server.set_repl() supports only REPL_ALL and \
             REPL_AOF.",
        )),
        _ => Err(raise(
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        )),
    }
}

fn log(lua: &Lua, _: &Run, args: &[Value]) -> Result<()> {
    let [level, _, ..] = args else {
        return Err(raise("ERR server.log() requires two arguments or more."));
    };
    let level = integer_of(lua, level)?
        .ok_or_else(|| raise("ERR First argument must be a number (log level)."))?;
    let mut line = Vec::new();
    for (index, value) in args[1..].iter().enumerate() {
        if let Some(text) = lua.coerce_string(value.clone())? {
            line.extend((index > 0).then_some(b' '));
            line.extend(text.as_bytes().iter().take(MAX_LOG_LINE.saturating_sub(line.len())));
        }
    }
    // The log escapes control characters.
    let line = String::from_utf8_lossy(&line);
    match level {
        0 => trace!("{line}"),
        1 => debug!("{line}"),
        2 => info!("{line}"),
        3 => warn!("{line}"),
        _ => return Err(raise("ERR Invalid log level.")),
    }
    Ok(())
}
