//! Holding or refusing writers while memory is over `maxmemory`.

use pinion_store::spec::{Flags, Result};

use crate::base::Gate;
use crate::client::ChannelId;
use crate::engine::Engine;
use crate::engine::clients::HeldChannels;
use crate::gauge::OUT_OF_MEMORY;
use crate::round::{Op, Round};

#[derive(Default)]
pub(super) struct MemoryWaits {
    pub(super) held: HeldChannels,
    /// The last channel to send a command that may free memory, and that command's round.
    freeing: Option<(ChannelId, u64)>,
}

impl Engine {
    /// Reads the memory in use into the gate, and has the shards evict any excess.
    #[inline]
    pub(in crate::engine) fn gauge_memory(&mut self) {
        self.gate.remove(Gate::MEMORY_FALLING | Gate::MEMORY_FULL);
        if let Some(reading) = self.gauge.read(self.now, |most| self.clients.buffers.trim(most)) {
            self.gate |= reading.gate;
            self.outbound.work.call_owners(reading.to_wake);
            self.outbound.wake_sleepers();
        }
    }

    /// While memory is short: a command that could take more waits if there may soon be room for it.
    #[cold]
    pub(super) fn waits_for_memory(&mut self, op: &Op, round: &Round) -> Result<bool> {
        let place = Some((op.channel as usize, round.sequence));
        // Nothing is evicted while a script is overdue, or during a pause.
        let can_wait = !self.gate.intersects(Gate::BUSY | Gate::PAUSED);
        let is_falling = self.gate.contains(Gate::MEMORY_FALLING);
        if !self.may_carry(op, Flags::DENY_OOM) {
            // As in Redis, it hears what its write has evicted before it gets its next reply.
            let tracking = self.clients.channels[op.channel as usize].tracking();
            if tracking.is_some_and(|it| it.has_added) && is_falling && can_wait {
                return Ok(true);
            }
            if self.carries(op, Flags::WRITE) {
                self.admission.memory.freeing = place;
            }
            return Ok(false);
        }
        // A delete that is ahead of it in the pipeline has not run yet.
        if (is_falling || self.admission.memory.freeing == place) && can_wait {
            return Ok(true);
        }
        let is_refused = self.gate.contains(Gate::MEMORY_FULL) && self.carries(op, Flags::DENY_OOM);
        if is_refused { Err(OUT_OF_MEMORY) } else { Ok(false) }
    }

    /// Ends a turn: lets waiting writers go unless memory is still falling. `is_due` asks for a new
    /// reading even if none waits.
    #[inline]
    pub(in crate::engine) fn review_memory(&mut self, is_due: bool) {
        if is_due || !self.admission.memory.held.is_empty() {
            self.gauge_memory();
            if !self.gate.contains(Gate::MEMORY_FALLING) {
                self.admission.memory.held.release(&mut self.clients);
            }
        }
    }
}
