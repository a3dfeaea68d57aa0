//! Scripts that have run long enough to be worth killing. A quick one never gets here.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Mutex};

use pinion_store::spec::{Error, OwnedArgs, Result};

use crate::base::host::Nanos;
use crate::base::{Gate, SharedGate, lock};

const READING: u8 = 0;
const WRITING: u8 = 1;
const KILLED: u8 = 2;

const UNKILLABLE: Error = Error::new(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
     either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE \
     command.",
);

pub(crate) struct Running {
    /// For a function: the command that called it.
    pub(crate) fcall: Option<OwnedArgs>,
    pub(crate) began: Nanos,
    /// Its round's stamp.
    stamp: Nanos,
    state: AtomicU8,
    is_overdue: AtomicBool,
}

impl Running {
    fn killer(&self) -> &'static str {
        if self.fcall.is_some() { "FUNCTION KILL" } else { "SCRIPT KILL" }
    }

    fn busy_error(&self) -> Error {
        let killer = self.killer();
        format!(
            "BUSY Pinion is busy running a script. You can only call {killer} or SHUTDOWN NOSAVE."
        )
        .into()
    }

    /// Fails if it has been killed. Once it `writes`, it cannot be.
    pub(crate) fn go_on(&self, writes: bool) -> Result {
        if writes {
            let _ = self.state.compare_exchange(READING, WRITING, AcqRel, Acquire);
        }
        match self.state.load(Acquire) {
            KILLED => Err(format!("ERR Script killed by user with {}.", self.killer()).into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn is_overdue(&self) -> bool {
        self.is_overdue.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Stragglers(Mutex<Vec<Arc<Running>>>);

impl Stragglers {
    pub(crate) fn add(
        &self,
        fcall: Option<OwnedArgs>,
        (began, stamp): (Nanos, Nanos),
        has_written: bool,
    ) -> Arc<Running> {
        let state = AtomicU8::new(if has_written { WRITING } else { READING });
        let running =
            Arc::new(Running { fcall, began, stamp, state, is_overdue: AtomicBool::new(false) });
        lock(&self.0).push(running.clone());
        running
    }

    /// The gate is closed for as long as any is overdue.
    pub(crate) fn mark_overdue(&self, running: &Running, gate: &SharedGate) {
        let _all = lock(&self.0);
        running.is_overdue.store(true, Relaxed);
        gate.set(Gate::BUSY, true);
    }

    pub(crate) fn remove(&self, running: &Arc<Running>, gate: &SharedGate) {
        let mut all = lock(&self.0);
        all.retain(|other| !Arc::ptr_eq(other, running));
        gate.set(Gate::BUSY, all.iter().any(|other| other.is_overdue()));
    }

    /// The log cannot pass this while they run.
    pub(crate) fn earliest_stamp(&self) -> Option<Nanos> {
        lock(&self.0).iter().map(|running| running.stamp).min()
    }

    pub(crate) fn oldest(&self) -> Option<Arc<Running>> {
        lock(&self.0).first().cloned()
    }

    /// What other commands get while one is overdue.
    pub(crate) fn busy_error(&self) -> Error {
        self.oldest().map_or(Error::new("BUSY Pinion was busy running a script."), |oldest| {
            oldest.busy_error()
        })
    }

    /// Kills the oldest script, or the oldest function.
    pub(crate) fn kill(&self, function: bool) -> Result {
        let all = lock(&self.0);
        let alive = || all.iter().filter(|running| running.state.load(Acquire) != KILLED);
        let Some(victim) =
            alive().find(|it| it.fcall.is_some() == function).or(alive().next()).or(all.first())
        else {
            return Err(Error::new("NOTBUSY No scripts in execution right now."));
        };
        match victim.state.load(Acquire) {
            WRITING => Err(UNKILLABLE),
            _ if victim.fcall.is_some() != function => Err(victim.busy_error()),
            _ if victim.state.compare_exchange(READING, KILLED, AcqRel, Acquire)
                == Err(WRITING) =>
            {
                Err(UNKILLABLE)
            }
            _ => Ok(()),
        }
    }
}
