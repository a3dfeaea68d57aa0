//! Errors on their way from Rust to a script, and from a script to its client.
//!
//! A Rust function can raise only an opaque userdata. Whatever catches one turns it into the string
//! or the `{err = ...}` table that a script expects.

use mlua::{Lua, Table, Value};
use pinion_store::spec::Error;

/// The names of the server's own Lua code, which errors do not point at.
pub(super) const SANDBOX_CHUNK: &str = "=sandbox";
const OWN_CHUNKS: [&str; 2] = [SANDBOX_CHUNK, "=libraries"];
const MAX_OWN_FRAMES: usize = 16;

/// The whole text of an error reply.
#[derive(Debug, thiserror::Error)]
#[error("{}", String::from_utf8_lossy(.0))]
struct Refusal(Vec<u8>);

/// An error that scripts see as `{err = text}`.
#[cold]
pub(super) fn raise(text: impl AsRef<[u8]>) -> mlua::Error {
    mlua::Error::external(Refusal(text.as_ref().to_vec()))
}

pub(super) fn error_table(lua: &Lua, text: &[u8]) -> mlua::Result<Table> {
    lua.create_table_from([("err", lua.create_string(text)?)])
}

/// A line of a client's code.
pub(super) struct Place {
    source: String,
    short_source: String,
    line: usize,
}

impl Place {
    /// The innermost on the stack.
    pub(super) fn current(lua: &Lua) -> Option<Self> {
        (0..MAX_OWN_FRAMES).find_map(|level| {
            lua.inspect_stack(level, |frame| {
                let line = frame.current_line().filter(|&line| line > 0)?;
                let names = frame.source();
                let source = names.source.filter(|name| !OWN_CHUNKS.contains(&&**name))?;
                Some(Self { source: source.into(), short_source: names.short_src?.into(), line })
            })?
        })
    }
}

fn root_cause(mut error: &mlua::Error) -> &mlua::Error {
    while let mlua::Error::CallbackError { cause, .. } = error {
        error = cause;
    }
    error
}

pub(super) fn message_of(error: &mlua::Error) -> String {
    match root_cause(error) {
        mlua::Error::RuntimeError(message) | mlua::Error::SyntaxError { message, .. } => {
            message.clone()
        }
        mlua::Error::MemoryError(_) => "not enough memory".into(),
        other => other.to_string(),
    }
}

/// Most of it is a traceback, which names functions at whatever length the script gave them.
pub(super) fn size_of_error(error: &mlua::Error) -> usize {
    match error {
        mlua::Error::CallbackError { traceback, cause } => traceback.len() + size_of_error(cause),
        _ => message_of(error).len(),
    }
}

/// For a failure outside any script.
#[cold]
pub(super) fn internal(error: mlua::Error) -> Error {
    match root_cause(&error).downcast_ref() {
        Some(Refusal(text)) => text.clone().into(),
        None => format!("ERR {}", message_of(&error)).into(),
    }
}

/// A raised value as a script should see it.
pub(super) fn visible(lua: &Lua, raised: Value) -> mlua::Result<Value> {
    match &raised {
        Value::Error(error) => match root_cause(error).downcast_ref() {
            Some(Refusal(text)) => error_table(lua, text).map(Value::Table),
            None => visible(lua, Value::String(lua.create_string(message_of(error))?)),
        },
        Value::String(text) => match without_sandbox_line(&text.as_bytes()) {
            Some(message) => {
                let place = Place::current(lua)
                    .map(|place| format!("{}:{}: ", place.short_source, place.line));
                let text = [place.unwrap_or_default().as_bytes(), message].concat();
                lua.create_string(text).map(Value::String)
            }
            None => Ok(raised.clone()),
        },
        _ => Ok(raised),
    }
}

/// Lua's own functions blame the line that called them, which may be in a wrapper.
fn without_sandbox_line(text: &[u8]) -> Option<&[u8]> {
    let rest = text.strip_prefix(&SANDBOX_CHUNK.as_bytes()[1..])?.strip_prefix(b":")?;
    rest[rest.iter().position(|byte| !byte.is_ascii_digit())?..].strip_prefix(b": ")
}

/// The text of the error reply for a value that nothing caught.
pub(super) fn uncaught(lua: &Lua, raised: Value, place: Option<Place>) -> mlua::Result<Vec<u8>> {
    let mut text = match visible(lua, raised)? {
        Value::Table(table) => match lua.coerce_string(table.raw_get("err")?)? {
            Some(text) => before_nul(&text.as_bytes()).to_vec(),
            None => b"ERR unknown error".to_vec(),
        },
        other => match lua.coerce_string(other.clone())? {
            Some(text) => [b"ERR ", before_nul(&text.as_bytes())].concat(),
            None => format!("ERR {}", other.to_string()?).into_bytes(),
        },
    };
    if let Some(Place { source, line, .. }) = place {
        text.extend_from_slice(format!(" script: on {source}:{line}.").as_bytes());
    }
    Ok(text)
}

pub(super) fn before_nul(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or_default()
}

pub(super) fn trim_line_breaks(mut text: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}
