//! The state of the running script, which every callback shares, and its bounds on time and memory.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use mlua::{HookTriggers, Lua, VmState};
use pinion_protocol::Protocol;
use pinion_store::spec::{Error, Result};
use scoped_tls_hkt::scoped_thread_local;

use super::Caller;
use super::failure::{Place, raise};
use super::registration::Registrations;

/// Few, because one instruction may call a function that takes long.
const INSTRUCTIONS_BETWEEN_HOOKS: u32 = 1000;
const TIME_BETWEEN_CHECK_INS: Duration = Duration::from_millis(1);
const MIN_HIDDEN_GARBAGE: usize = 4 << 20;

scoped_thread_local!(static mut CALLER: for<'a> &'a mut (dyn Caller + 'a));

pub(super) struct Run {
    pub(super) memory_limit: usize,
    /// The protocol of the replies that the script gets.
    pub(super) protocol: Cell<Protocol>,
    /// None until the script seeds it or draws a number.
    pub(super) random_state: Cell<Option<u64>>,
    /// Of the collector or of `cjson`.
    pub(super) has_changed_settings: Cell<bool>,
    /// Where the error that ended the script was raised.
    pub(super) failed_at: Cell<Option<Place>>,
    /// Some while a library's top level runs.
    pub(super) registrations: RefCell<Option<Registrations>>,
    pub(super) reply_buffer: Cell<Vec<u8>>,
    hidden_garbage: Cell<usize>,
    /// Why the script must end.
    stop: RefCell<Option<Error>>,
    checked_in_at: Cell<Instant>,
}

impl Run {
    pub(super) fn install(lua: &Lua, memory_limit: usize) -> mlua::Result<Rc<Self>> {
        let run = Rc::new(Self {
            memory_limit,
            protocol: Cell::new(Protocol::Resp2),
            random_state: Cell::default(),
            has_changed_settings: Cell::default(),
            failed_at: Cell::default(),
            registrations: RefCell::default(),
            reply_buffer: Cell::default(),
            hidden_garbage: Cell::default(),
            stop: RefCell::default(),
            checked_in_at: Cell::new(Instant::now()),
        });
        lua.set_app_data(Rc::clone(&run));
        // Coroutines inherit only a global hook.
        let triggers = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_BETWEEN_HOOKS);
        lua.set_global_hook(triggers, |lua, _| check_in(lua).map(|()| VmState::Continue))?;
        Ok(run)
    }

    /// Does `work` for `caller`. If the caller stops it, that is the outcome.
    pub(super) fn on_behalf_of<T>(
        &self,
        caller: &mut dyn Caller,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.protocol.set(Protocol::Resp2);
        self.random_state.set(None);
        let outcome = CALLER.set(caller, work);
        self.stop.take().map_or(outcome, Err)
    }

    pub(super) fn with_caller<T>(&self, ask: impl FnOnce(&mut dyn Caller) -> T) -> mlua::Result<T> {
        self.refuse_if_stopped()?;
        Ok(CALLER.with(|caller| ask(caller)))
    }

    pub(super) fn refuse_if_stopped(&self) -> mlua::Result<()> {
        self.stop.borrow().as_ref().map_or(Ok(()), |error| Err(raise(error.text())))
    }

    pub(super) fn check_in(&self) -> mlua::Result<()> {
        let now = Instant::now();
        if now - self.checked_in_at.get() >= TIME_BETWEEN_CHECK_INS && CALLER.is_set() {
            self.checked_in_at.set(now);
            self.stop.replace(self.with_caller(|caller| caller.check_in())?.err());
        }
        self.refuse_if_stopped()
    }

    /// Counts memory outside Lua that only its collector frees, and collects when there is much.
    pub(super) fn add_hidden_garbage(&self, lua: &Lua, size: usize) -> mlua::Result<()> {
        self.hidden_garbage.update(|total| total + size);
        if self.hidden_garbage.get() > lua.used_memory().max(MIN_HIDDEN_GARBAGE) {
            self.hidden_garbage.set(0);
            with_limit(lua, 0, || lua.gc_collect())?;
        }
        Ok(())
    }

    /// The limit holds only while a client's code is compiled or run. Under a limit mlua makes a
    /// protected call of each allocation, and even the collector can fail.
    pub(super) fn within_limit<T>(
        &self,
        lua: &Lua,
        work: impl FnOnce() -> mlua::Result<T>,
    ) -> mlua::Result<T> {
        with_limit(lua, self.memory_limit, work)
    }

    /// Spares `work`, which must allocate little, the protected calls.
    pub(super) fn briefly_unlimited<T>(
        &self,
        lua: &Lua,
        work: impl FnOnce() -> mlua::Result<T>,
    ) -> mlua::Result<T> {
        if lua.used_memory() < self.memory_limit { with_limit(lua, 0, work) } else { work() }
    }
}

fn with_limit<T>(
    lua: &Lua,
    limit: usize,
    work: impl FnOnce() -> mlua::Result<T>,
) -> mlua::Result<T> {
    let previous = lua.set_memory_limit(limit)?;
    let outcome = work();
    lua.set_memory_limit(previous)?;
    outcome
}

pub(super) fn check_in(lua: &Lua) -> mlua::Result<()> {
    lua.app_data_ref::<Rc<Run>>().map_or(Ok(()), |run| run.check_in())
}
