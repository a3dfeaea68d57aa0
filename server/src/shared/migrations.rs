//! How many migrations are running, and how many of them hold writes back.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use pinion_store::spec::{Error, Result};

use crate::base::{Gate, SharedGate, lock};

/// Each has a thread and a socket.
const MAX_RUNNING: usize = 64;

#[derive(Default)]
pub(crate) struct Migrations {
    running: Arc<AtomicUsize>,
    holding: Mutex<usize>,
}

/// A migration counts as running until this is dropped.
pub(crate) struct Permit(Arc<AtomicUsize>);

impl Migrations {
    pub(crate) fn admit(&self) -> Result<Permit> {
        let (others, permit) = (self.running.fetch_add(1, Relaxed), Permit(self.running.clone()));
        if others >= MAX_RUNNING {
            return Err(Error::from(format!("TRYAGAIN {MAX_RUNNING} migrations are running")));
        }
        Ok(permit)
    }

    /// A migration begins or ceases to hold writes back.
    pub(crate) fn hold_writes(&self, begins: bool, gate: &SharedGate) {
        let mut holding = lock(&self.holding);
        *holding = if begins { *holding + 1 } else { *holding - 1 };
        gate.set(Gate::MIGRATING, *holding > 0);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
