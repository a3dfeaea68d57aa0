//! `register_function`, by which a library's top level names its functions.

use std::collections::HashSet;

use mlua::{Lua, RegistryKey, Result, Table, Value};
use pinion_store::spec::{self, Error};

use super::failure::raise;
use super::run::Run;
use super::source::checked_name;
use super::{Function, ScriptFlags};

#[derive(Default)]
pub(super) struct Registrations {
    entries: Vec<Entry>,
    /// What they hold outside Lua's memory.
    size: usize,
}

struct Entry {
    name: Vec<u8>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
    callback: RegistryKey,
}

impl Registrations {
    pub(super) fn into_functions(self) -> spec::Result<Vec<(Function, RegistryKey)>> {
        if self.entries.is_empty() {
            return Err(Error::new("ERR No functions registered"));
        }
        let mut names = HashSet::new();
        let check = |Entry { name, description, flags, callback }| {
            let name = checked_name("Function", &name)?;
            if !names.insert(name.to_ascii_lowercase()) {
                return Err(Error::new("ERR Function already exists in the library"));
            }
            Ok((Function { name, description, flags }, callback))
        };
        self.entries.into_iter().map(check).collect()
    }
}

pub(super) fn register(lua: &Lua, run: &Run, args: &[Value]) -> Result<()> {
    let mut registrations = run.registrations.borrow_mut();
    let Some(Registrations { entries, size }) = &mut *registrations else {
        return refuse("server.register_function can only be called on FUNCTION LOAD command");
    };
    let entry = match args {
        [Value::Table(named)] => from_named(lua, named)?,
        [_] => refuse(
            "calling server.register_function with a single argument is only applicable to Lua \
             table (representing named arguments).",
        )?,
        [name, callback] => Entry {
            name: text(lua, name, "first argument")?,
            description: None,
            flags: ScriptFlags::default(),
            callback: function(lua, callback, "second argument")?,
        },
        _ => refuse("wrong number of arguments to server.register_function")?,
    };
    *size += size_of::<Entry>() + entry.name.len() + entry.description.as_ref().map_or(0, Vec::len);
    if *size > run.memory_limit {
        return refuse("not enough memory");
    }
    entries.push(entry);
    Ok(())
}

fn from_named(lua: &Lua, named: &Table) -> Result<Entry> {
    let (mut name, mut description, mut callback) = (None, None, None);
    let mut flags = ScriptFlags::default();
    for pair in named.pairs::<Value, Value>() {
        let (key, value) = pair?;
        let Some(key) = lua.coerce_string(key)? else {
            return refuse("named argument key given to server.register_function is not a string");
        };
        match &key.as_bytes().to_ascii_lowercase()[..] {
            b"function_name" => name = Some(text(lua, &value, "function_name argument given")?),
            b"description" => description = Some(text(lua, &value, "description argument given")?),
            b"callback" => callback = Some(function(lua, &value, "callback argument given")?),
            b"flags" => flags = flags_of(lua, &value)?,
            _ => refuse("unknown argument given to server.register_function")?,
        }
    }
    match (name, callback) {
        (Some(name), Some(callback)) => Ok(Entry { name, description, flags, callback }),
        (None, _) => refuse("server.register_function must get a function name argument"),
        (_, None) => refuse("server.register_function must get a callback argument"),
    }
}

fn flags_of(lua: &Lua, names: &Value) -> Result<ScriptFlags> {
    let Value::Table(names) = names else {
        return refuse(
            "flags argument to server.register_function must be a table representing function flags",
        );
    };
    let mut flags = ScriptFlags::default();
    for name in names.sequence_values() {
        let name = lua.coerce_string(name?)?;
        if name.and_then(|name| flags.set(&name.as_bytes().to_ascii_lowercase())).is_none() {
            return refuse("unknown flag given");
        }
    }
    Ok(flags)
}

fn text(lua: &Lua, value: &Value, which: &str) -> Result<Vec<u8>> {
    match lua.coerce_string(value.clone())? {
        Some(text) => Ok(text.as_bytes().to_vec()),
        None => refuse(&format!("{which} to server.register_function must be a string")),
    }
}

fn function(lua: &Lua, value: &Value, which: &str) -> Result<RegistryKey> {
    if !value.is_function() {
        return refuse(&format!("{which} to server.register_function must be a function"));
    }
    lua.create_registry_value(value)
}

fn refuse<T>(why: &str) -> Result<T> {
    Err(raise(format!("ERR {why}")))
}
