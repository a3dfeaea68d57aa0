//! The server's private parts, as far as the benchmarks need them.

mod cluster;
mod log_thread;
mod observed;

pub use cluster::{Cluster, Shard};
pub use log_thread::LogThread;
pub use observed::{ObservedShard, Observer, owner_of};
use pinion_protocol::{Arg, Opcode};

pub use crate::base::events::{Event, Mailbox};
use crate::commands::table::{TABLE, Table};
use crate::mesh::{self, Mesh};
use crate::runtime;
pub use crate::runtime::Polling;

pub const QUEUE_CAPACITY: usize = runtime::QUEUE_CAPACITY;

/// The default of `shard-poll-usec`, in nanoseconds.
pub fn default_poll() -> u64 {
    crate::Config::default().shard_poll_usec * crate::base::host::MICROSECOND
}

pub struct Commands(&'static Table);

impl Default for Commands {
    fn default() -> Self {
        Self(&TABLE)
    }
}

impl Commands {
    /// The lower-case name and the number of each top-level command.
    pub fn all(&self) -> impl Iterator<Item = (&'static str, u16)> {
        self.0.top_level().map(|command| (command.spec.name, command.index))
    }

    /// The number of the command that a request calls, if it takes that many arguments.
    #[inline]
    pub fn resolve(&self, opcode: Option<Opcode>, args: &[Arg]) -> Option<u16> {
        self.0.resolve(opcode, args).ok().map(|command| command.index)
    }
}

/// One end of a mesh.
pub struct Port<M>(mesh::Port<M>, mesh::Inbox<M>);

impl<M> Port<M> {
    pub fn all(count: usize) -> Vec<Self> {
        let mesh = Mesh::new(count, QUEUE_CAPACITY);
        let ports = (0..count).map(|index| mesh::Port::new(mesh.clone(), index));
        ports.map(|port| (port.inbox(), port)).map(|(inbox, port)| Self(port, inbox)).collect()
    }

    /// Returns whether the queue had room.
    #[inline]
    pub fn send(&mut self, to: usize, message: M) -> bool {
        self.0.send(to, message)
    }

    #[inline]
    pub fn drain(&mut self, mut receive: impl FnMut(M)) {
        for from in self.1.take_senders().iter() {
            while let Some(message) = self.1.receive(from) {
                receive(message);
            }
        }
    }
}
