//! The scripts and function libraries that the server holds, and those that are running for long.
//!
//! [`Registry`] is shared and locked. Each shard keeps what it has looked up in its [`ShardScripts`],
//! so a call takes no lock.

mod call;
mod confinement;
mod functions;
mod running;

use std::collections::{HashSet, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(crate) use call::ScriptCall;
pub(crate) use functions::{Functions, Policy};
use pinion_store::spec::{Error, Result};
pub(crate) use running::{Running, Stragglers};

use crate::base::{Map, lock};
use crate::lua::{Interpreter, Library, Script, ScriptFlags, Sha, sha_of};

pub(crate) const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script.");
/// Of the scripts that only `EVAL` has brought, the newest so many are kept.
const MAX_EVALUATED: usize = 500;

/// Something to call.
#[derive(Clone)]
pub(crate) struct Program {
    pub(crate) code: Code,
    /// Whether it touches only the keys that it is given.
    pub(crate) is_confined: bool,
    /// Whether it can run for longer than its commands take.
    pub(crate) may_loop: bool,
}

#[derive(Clone)]
pub(crate) enum Code {
    Script(Script),
    /// With its index.
    Function(Arc<Library>, usize),
}

impl Program {
    pub(crate) fn flags(&self) -> Option<ScriptFlags> {
        match &self.code {
            Code::Script(script) => script.flags,
            Code::Function(library, index) => Some(library.functions[*index].flags),
        }
    }
}

#[derive(Default)]
pub(crate) struct Registry {
    scripts: Mutex<Scripts>,
    /// Changed only with every store at hand.
    functions: Mutex<Arc<Functions>>,
    /// Changes when something that a shard may have looked up is gone.
    version: AtomicU64,
    pub(crate) stragglers: Stragglers,
}

#[derive(Default)]
struct Scripts {
    by_sha: Map<Sha, Program>,
    /// Oldest first.
    evaluated: VecDeque<Sha>,
}

impl Registry {
    pub(crate) fn script(&self, sha: &[u8]) -> Option<Program> {
        lock(&self.scripts).by_sha.get(&folded(sha)?).cloned()
    }

    pub(crate) fn script_count(&self) -> usize {
        lock(&self.scripts).by_sha.len()
    }

    fn add(&self, sha: Sha, program: Program, lasts: bool) {
        let Scripts { by_sha, evaluated } = &mut *lock(&self.scripts);
        let is_new = by_sha.insert(sha, program).is_none();
        if lasts {
            evaluated.retain(|other| *other != sha);
        } else if is_new {
            evaluated.push_back(sha);
        }
        // A tenth at a time, since each time every shard compiles its scripts again.
        if evaluated.len() > MAX_EVALUATED {
            evaluated.drain(..MAX_EVALUATED / 10).for_each(|oldest| drop(by_sha.remove(&oldest)));
            self.version.fetch_add(1, Release);
        }
    }

    pub(crate) fn flush_scripts(&self) {
        *lock(&self.scripts) = Scripts::default();
        self.version.fetch_add(1, Release);
    }

    pub(crate) fn functions(&self) -> Arc<Functions> {
        lock(&self.functions).clone()
    }

    pub(crate) fn set_functions(&self, mut functions: Functions) {
        let only_adds = std::mem::replace(&mut functions.extends_registered, true);
        *lock(&self.functions) = Arc::new(functions);
        if !only_adds {
            self.version.fetch_add(1, Release);
        }
    }
}

fn folded(sha: &[u8]) -> Option<Sha> {
    Some(Sha::try_from(sha).ok()?.map(|digit| digit.to_ascii_lowercase()))
}

pub(crate) struct ShardScripts {
    /// None until it is needed, and while it runs.
    interpreter: Option<Box<Interpreter>>,
    memory_limit: usize,
    version: u64,
    /// Each shard has its own `Arc`s, so that no count is shared by all.
    scripts: Map<Sha, Arc<Program>>,
    functions: Map<Box<[u8]>, Arc<Program>>,
}

impl ShardScripts {
    pub(crate) fn new(memory_limit: usize) -> Self {
        let (scripts, functions) = Default::default();
        Self { interpreter: None, memory_limit, version: 0, scripts, functions }
    }

    /// Forgets what may be gone.
    #[inline]
    pub(crate) fn follow(&mut self, registry: &Registry) {
        let version = registry.version.load(Acquire);
        if std::mem::replace(&mut self.version, version) != version {
            (self.scripts, self.functions) = Default::default();
            if let Some(interpreter) = &mut self.interpreter {
                let kept: HashSet<_> = registry.functions().libraries().map(|it| it.id).collect();
                interpreter.forget_scripts();
                interpreter.retain_libraries(|id| kept.contains(&id));
            }
        }
    }

    pub(crate) fn take_interpreter(&mut self) -> Result<Box<Interpreter>> {
        self.interpreter
            .take()
            .map_or_else(|| Interpreter::new(self.memory_limit).map(Box::new), Ok)
    }

    pub(crate) fn put_interpreter(&mut self, interpreter: Box<Interpreter>) -> &mut Interpreter {
        self.interpreter.insert(interpreter)
    }

    fn interpreter(&mut self) -> Result<&mut Interpreter> {
        self.take_interpreter().map(|interpreter| self.put_interpreter(interpreter))
    }

    pub(crate) fn used_memory(&self) -> usize {
        self.interpreter.as_ref().map_or(0, |interpreter| interpreter.used_memory())
    }

    /// Whether this shard knows the script with this SHA to be confined.
    pub(crate) fn knows_confined(&self, sha: &[u8]) -> bool {
        folded(sha).and_then(|sha| self.scripts.get(&sha)).is_some_and(|found| found.is_confined)
    }

    pub(crate) fn by_sha(&mut self, registry: &Registry, sha: &[u8]) -> Option<Arc<Program>> {
        self.follow(registry);
        if let Some(found) = self.scripts.get(sha) {
            return Some(found.clone());
        }
        let program = Arc::new(registry.script(sha)?);
        self.scripts.insert(folded(sha)?, program.clone());
        Some(program)
    }

    pub(crate) fn by_source(&mut self, registry: &Registry, source: &[u8]) -> Result<Arc<Program>> {
        let known = self.by_sha(registry, &sha_of(source));
        known.map_or_else(
            || self.load(registry, source, false).map(|(_, program)| Arc::new(program)),
            Ok,
        )
    }

    /// A script that `lasts` stays until it is flushed.
    pub(crate) fn load(
        &mut self,
        registry: &Registry,
        source: &[u8],
        lasts: bool,
    ) -> Result<(Sha, Program)> {
        let script = self.interpreter()?.check_script(source)?;
        let (sha, is_confined) = (script.sha, confinement::script_is_confined(source));
        let has = |word: &str| memchr::memmem::find(source, word.as_bytes()).is_some();
        let may_loop = ["while", "for", "repeat", "function"].into_iter().any(has);
        let program = Program { code: Code::Script(script), is_confined, may_loop };
        registry.add(sha, program.clone(), lasts);
        Ok((sha, program))
    }

    pub(crate) fn by_name(&mut self, registry: &Registry, name: &[u8]) -> Option<Arc<Program>> {
        self.follow(registry);
        if let Some(found) = self.functions.get(name) {
            return Some(found.clone());
        }
        let program = Arc::new(registry.functions().find(name)?.clone());
        // One spelling a function, so that a client cannot fill the map with others.
        if matches!(&program.code, Code::Function(library, at) if library.functions[*at].name.as_bytes() == name)
        {
            self.functions.insert(name.into(), program.clone());
        }
        Some(program)
    }

    pub(crate) fn check_library(
        &mut self,
        source: &[u8],
        limit: Option<Duration>,
    ) -> Result<Library> {
        self.interpreter()?.check_library(source, limit)
    }
}
