//! The steps that the engine takes around the code under test, in the engine's order.

use std::sync::Arc;

use crate::host::{Clock, Host, Nanos};
use crate::mesh::{Mesh, Port, Sleepers};
use crate::sequencer::Sequencer;
use crate::stamp::Stamp;

/// What the sequencer needs of the server's part.
pub(crate) struct Part {
    pub(crate) stamp: Arc<Stamp>,
    pub(crate) time: Nanos,
    pub(crate) origin: usize,
    pub(crate) sequence: u64,
}

pub(crate) struct Shard {
    pub(crate) index: usize,
    pub(crate) clock: Arc<Clock>,
    pub(crate) port: Port<Box<Part>>,
    pub(crate) sleepers: Arc<Sleepers>,
    sequencer: Sequencer,
    /// The stamp and origin of each part that it has run, in that order.
    pub(crate) ran: Vec<(Nanos, usize)>,
}

impl Shard {
    pub(crate) fn all<const N: usize>(clock: Clock) -> [Self; N] {
        let (mesh, clock) = (Mesh::new(N, 2), Arc::new(clock));
        let sleepers = Arc::new(Sleepers::new(N));
        std::array::from_fn(|index| Self {
            index,
            clock: clock.clone(),
            port: Port::new(mesh.clone(), index),
            sleepers: sleepers.clone(),
            sequencer: Sequencer::default(),
            ran: Vec::new(),
        })
    }

    /// Queues a part of a new round for each of `owners`, and leaves its stamp open.
    pub(crate) fn queue(&mut self, owners: &[usize]) -> Arc<Stamp> {
        let (stamp, origin) = (Arc::new(Stamp::default()), self.index);
        for &owner in owners {
            let part = Box::new(Part { stamp: stamp.clone(), time: 0, origin, sequence: 0 });
            if owner == origin {
                self.sequencer.add(part);
            } else {
                assert!(self.port.send(owner, part), "the queue has room");
            }
        }
        stamp
    }

    /// Queues and seals a round, and returns its stamp.
    pub(crate) fn launch(&mut self, owners: &[usize]) -> Arc<Stamp> {
        let stamp = self.queue(owners);
        stamp.seal(&*self.clock);
        stamp
    }

    /// Reads a horizon, drains the queues and runs what is due. Returns the horizon.
    pub(crate) fn turn(&mut self) -> Nanos {
        let horizon = self.clock.now();
        for from in self.port.inbox().take_senders().iter() {
            while let Some(part) = self.port.inbox().receive(from) {
                self.sequencer.add(part);
            }
        }
        self.sequencer.admit(horizon);
        while let Some(part) = self.sequencer.next() {
            self.ran.push((part.time, part.origin));
        }
        horizon
    }

    pub(crate) fn has_work(&self) -> bool {
        self.port.inbox().has_mail() || self.sequencer.has_stamped()
    }
}
