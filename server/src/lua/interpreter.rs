//! Compiles and runs scripts and function libraries.

use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use mlua::chunk::ChunkMode;
use mlua::{IntoLuaMulti, Lua, LuaOptions, RegistryKey, StdLib, Table, Value};
use pinion_protocol::{Arg, Protocol, Reply};
use pinion_store::spec::{Error, Result};
use rapidhash::RapidHashMap;

use super::failure::{internal, message_of, uncaught};
use super::registration::Registrations;
use super::run::Run;
use super::sandbox::Sandbox;
use super::source::{code_of, library_name, script_flags};
use super::to_reply::{self, Tags};
use super::{Caller, Function, Input, Library, Script, Sha, sha_of};

/// Compiled scripts count towards the memory limit, so they are dropped, to be compiled again, when
/// they take more than this share of it. The same share is allowed for garbage.
const SHARES_OF_MEMORY: usize = 16;
const MAX_SHARE: usize = 16 << 20;
/// About what a compiled script takes beyond the length of its source.
const SCRIPT_OVERHEAD: usize = 512;

/// One thread's Lua state, with what it has compiled.
pub(crate) struct Interpreter {
    // Registry keys, because mlua can hold only 8,000 handles.
    scripts: RapidHashMap<Sha, RegistryKey>,
    scripts_size: usize,
    /// Callbacks by library ID, in the order of `Library::functions`.
    libraries: RapidHashMap<u64, Vec<RegistryKey>>,
    /// The memory in use after the last full collection.
    live_memory: usize,
    sandbox: Sandbox,
    tags: Tags,
    run: Rc<Run>,
    lua: Lua,
}

impl Interpreter {
    pub(crate) fn new(memory_limit: usize) -> Result<Self> {
        let libraries = StdLib::MATH | StdLib::OS | StdLib::STRING | StdLib::TABLE;
        let lua = Lua::new_with(libraries, LuaOptions::new()).map_err(internal)?;
        let run = Run::install(&lua, memory_limit).map_err(internal)?;
        Ok(Self {
            scripts: RapidHashMap::default(),
            scripts_size: 0,
            libraries: RapidHashMap::default(),
            sandbox: Sandbox::new(&lua, &run).map_err(internal)?,
            tags: Tags::new(&lua).map_err(internal)?,
            live_memory: lua.used_memory(),
            run,
            lua,
        })
    }

    pub(crate) fn used_memory(&self) -> usize {
        self.lua.used_memory()
    }

    pub(crate) fn check_script(&mut self, source: &[u8]) -> Result<Script> {
        let flags = script_flags(source)?;
        let script = Script { sha: sha_of(source), source: source.into(), flags };
        if !self.scripts.contains_key(&script.sha) {
            self.compile_script(&script)?;
        }
        Ok(script)
    }

    /// Runs the library's top level, within the time `limit` if there is one.
    pub(crate) fn check_library(
        &mut self,
        source: &[u8],
        limit: Option<Duration>,
    ) -> Result<Library> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let name = library_name(source)?;
        let loaded = self.load_library(source, &mut Deadline(limit.map(|it| Instant::now() + it)));
        let functions = loaded.map(|all| all.into_iter().map(|(function, _)| function).collect());
        self.lua.expire_registry_values();
        self.tidy();
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Ok(Library { id, name, source: source.into(), functions: functions? })
    }

    /// Compiles the script unless it has already. On an error, `reply` may hold part of a reply.
    pub(crate) fn eval(
        &mut self,
        script: &Script,
        input: Input,
        caller: &mut dyn Caller,
        reply: &mut Reply,
    ) -> Result {
        let compiled = match self.scripts.get(&script.sha) {
            Some(compiled) => compiled,
            None => {
                self.compile_script(script)?;
                &self.scripts[&script.sha]
            }
        };
        let outcome = self.answer(&self.sandbox.run_script, compiled, input, caller, reply);
        self.tidy();
        outcome
    }

    /// The same for the library's function with this index.
    pub(crate) fn fcall(
        &mut self,
        library: &Library,
        function: usize,
        input: Input,
        caller: &mut dyn Caller,
        reply: &mut Reply,
    ) -> Result {
        let outcome = self.prepare_library(library, caller).and_then(|()| {
            let callback = &self.libraries[&library.id][function];
            self.answer(&self.sandbox.run_function, callback, input, caller, reply)
        });
        self.tidy();
        outcome
    }

    pub(crate) fn forget_scripts(&mut self) {
        self.scripts = RapidHashMap::default();
        self.scripts_size = 0;
        self.collect();
    }

    /// Forgets the libraries whose ID `is_kept` refuses.
    pub(crate) fn retain_libraries(&mut self, is_kept: impl Fn(u64) -> bool) {
        let before = self.libraries.len();
        self.libraries.retain(|&id, _| is_kept(id));
        if self.libraries.len() < before {
            self.collect();
        }
    }

    fn compile(&self, source: &[u8], name: &str, globals: &Table) -> mlua::Result<mlua::Function> {
        let chunk = self.lua.load(code_of(source)).set_name(name).set_mode(ChunkMode::Text);
        let chunk = chunk.set_environment(globals.clone());
        self.run.within_limit(&self.lua, || chunk.into_function())
    }

    fn compile_script(&mut self, script: &Script) -> Result {
        if self.scripts_size > self.share_of_memory() {
            self.forget_scripts();
        }
        let compiled = self
            .compile(&script.source, "@user_script", &self.sandbox.script_environment)
            .and_then(|function| self.lua.create_registry_value(function));
        self.tidy();
        let compiled = compiled.map_err(|error| {
            format!("ERR Error compiling script (new function): {}", message_of(&error))
        })?;
        self.scripts.insert(script.sha, compiled);
        self.scripts_size += script.source.len() + SCRIPT_OVERHEAD;
        Ok(())
    }

    fn load_library(
        &self,
        source: &[u8],
        caller: &mut dyn Caller,
    ) -> Result<Vec<(Function, RegistryKey)>> {
        let top_level = self
            .compile(source, "@user_function", &self.sandbox.function_environment)
            .map_err(|error| format!("ERR Error compiling function: {}", message_of(&error)))?;
        self.run.registrations.replace(Some(Registrations::default()));
        let outcome = self.run.on_behalf_of(caller, || {
            let Err(raised) = self.enter(&self.sandbox.run_library, top_level)? else {
                return Ok(());
            };
            let text = uncaught(&self.lua, raised, None).map_err(internal)?;
            Err([b"ERR Error registering functions: ", &text[..]].concat().into())
        });
        self.run.failed_at.take();
        let registrations = self.run.registrations.take().unwrap_or_default();
        outcome.and_then(|()| registrations.into_functions())
    }

    /// Loads a library that was checked before, perhaps by another thread.
    fn prepare_library(&mut self, library: &Library, caller: &mut dyn Caller) -> Result {
        if self.libraries.contains_key(&library.id) {
            return Ok(());
        }
        let loaded = self.load_library(&library.source, caller)?.into_iter();
        let mut by_name: RapidHashMap<_, _> =
            loaded.map(|(function, callback)| (function.name, callback)).collect();
        let callbacks = library.functions.iter().map(|function| by_name.remove(&function.name));
        let callbacks = callbacks.collect::<Option<_>>().ok_or(Error::new(
            "ERR The library did not register the same functions when it was loaded again",
        ))?;
        self.libraries.insert(library.id, callbacks);
        Ok(())
    }

    fn answer(
        &self,
        entry: &mlua::Function,
        code: &RegistryKey,
        input: Input,
        caller: &mut dyn Caller,
        reply: &mut Reply,
    ) -> Result {
        let args = (code, self.array_of(input.keys)?, self.array_of(input.args)?);
        self.run.on_behalf_of(caller, || match self.enter(entry, args)? {
            Ok(value) => {
                let error =
                    to_reply::write(&self.run, &self.tags, &value, reply).map_err(internal)?;
                error.map_or(Ok(()), |text| Err(text.into()))
            }
            Err(raised) => {
                let text = uncaught(&self.lua, raised, self.run.failed_at.take());
                Err(text.map_or_else(internal, Error::from))
            }
        })
    }

    /// Runs a client's code. Gives what it returned, or what it raised.
    fn enter(
        &self,
        entry: &mlua::Function,
        args: impl IntoLuaMulti,
    ) -> Result<std::result::Result<Value, Value>> {
        match self.run.within_limit(&self.lua, || entry.call(args)) {
            Ok((true, value)) => Ok(Ok(value)),
            Ok((false, raised)) => Ok(Err(raised)),
            Err(error) => {
                self.run.failed_at.take();
                Err(internal(error))
            }
        }
    }

    fn array_of(&self, args: &[Arg]) -> Result<Table> {
        self.lua.create_sequence_from(args.iter().map(|&arg| Text(arg))).map_err(internal)
    }

    fn share_of_memory(&self) -> usize {
        MAX_SHARE.min(self.run.memory_limit / SHARES_OF_MEMORY)
    }

    /// Leaves the next script the default settings, and not much garbage: Lua 5.1 does not collect
    /// when an allocation fails.
    fn tidy(&mut self) {
        if self.run.has_changed_settings.take() {
            // It can fail only for lack of memory, and no limit holds here.
            let _ = self.sandbox.reset_settings.call::<()>(());
        }
        let room = self.run.memory_limit.saturating_sub(self.live_memory);
        let allowed = (2 * self.live_memory + self.share_of_memory()).min(room / 2);
        if self.lua.used_memory() > self.live_memory + allowed {
            self.collect();
        }
    }

    fn collect(&mut self) {
        self.lua.expire_registry_values();
        // As above.
        let _ = self.lua.gc_collect();
        self.live_memory = self.lua.used_memory();
    }
}

/// An argument as a Lua string.
struct Text<'a>(Arg<'a>);

impl mlua::IntoLua for Text<'_> {
    fn into_lua(self, lua: &Lua) -> mlua::Result<Value> {
        lua.create_string(self.0.to_text()).map(Value::String)
    }
}

/// The caller of a library's top level, which has no way to name a command.
struct Deadline(Option<Instant>);

impl Caller for Deadline {
    fn call(&mut self, _: &[Arg], _: Protocol, out: &mut Vec<u8>) {
        out.extend_from_slice(b"-ERR Commands cannot be called while a library loads\r\n");
    }

    fn is_allowed(&mut self, _: &[Arg]) -> Result<bool> {
        Ok(false)
    }

    fn check_in(&mut self) -> Result {
        if self.0.is_none_or(|deadline| Instant::now() < deadline) {
            return Ok(());
        }
        Err(Error::new("ERR Error registering functions: ERR FUNCTION LOAD timeout"))
    }
}
