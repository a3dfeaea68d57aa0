//! The thread that takes the keys of one `MIGRATE` to another server.
//!
//! Other clients go on meanwhile, so a key is removed only if it is still as it was sent. One that has
//! changed is sent again, and one that has gone is deleted there too. From then on writes wait, as they
//! do in Redis throughout, or a hot key would never get away.

mod link;

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::thread;

pub(crate) use link::Destination;
use link::Link;
use pinion_store::spec::{Error, Result};
use pinion_store::{Keyspace, Parcel};

use crate::base::host::Nanos;
use crate::base::lock;
use crate::client::{Goal, Wait};
use crate::shared::Shared;
use crate::shared::migrations::Permit;

/// Writes that were under way, expiry and eviction can still change a key while writes wait.
const MAX_ATTEMPTS: usize = 8;

pub(crate) struct Migration {
    pub(crate) destination: Destination,
    /// The one that the keys are in here.
    pub(crate) database: usize,
    /// Their keys are watched, unless it only copies.
    pub(crate) parcels: Vec<Parcel>,
    pub(crate) copies: bool,
    pub(crate) replaces: bool,
    pub(crate) permit: Permit,
}

/// What the other server has yet to be told.
#[derive(Default)]
struct Consignment {
    parcels: Vec<Parcel>,
    /// Keys that were deleted here after their copies had been sent.
    gone: Vec<Box<[u8]>>,
}

impl Consignment {
    fn is_empty(&self) -> bool {
        self.parcels.is_empty() && self.gone.is_empty()
    }

    /// Removes the keys that have `arrived` unchanged, and returns what is to be sent of the others
    /// that have. Parcels beyond the end of `arrived` have not.
    fn settle(self, arrived: &[bool], keys: &mut Keyspace) -> Self {
        let mut next = Self::default();
        for (index, parcel) in self.parcels.into_iter().enumerate() {
            let has_arrived = arrived.get(index) == Some(&true);
            if !keys.settle(&parcel, has_arrived) && has_arrived {
                match keys.pack(&parcel.key, true) {
                    Some(newer) => next.parcels.push(newer),
                    None => next.gone.push(parcel.key),
                }
            }
        }
        next
    }
}

impl Migration {
    /// The client's shard must run the jobs of the wait that this returns, until it has an outcome.
    pub(crate) fn start(self: Box<Self>, shared: Arc<Shared>) -> Arc<Wait> {
        let (wait, (sender, receiver)) = (Wait::new(Goal::Migration, Nanos::MAX), channel());
        let mut mover = Mover { shared, wait: wait.clone(), holds_writes: false };
        let run = move || {
            let Ok::<Box<Self>, _>(migration) = receiver.recv() else { return };
            let result = mover.run(*migration);
            if mover.holds_writes {
                mover.shared.migrations.hold_writes(false, &mover.shared.gate);
            }
            let _ = mover.wait.outcome.set(result);
        };
        match thread::Builder::new().name("migrate".into()).spawn(run) {
            Ok(_) => drop(sender.send(self)),
            Err(error) => {
                *lock(&wait.job) = Some(Box::new(move |keys| {
                    keys.database = self.database;
                    Consignment { parcels: self.parcels, gone: Vec::new() }.settle(&[], keys);
                }));
                let _ = wait.outcome.set(Err(format!("ERR cannot start a thread: {error}").into()));
            }
        }
        wait
    }
}

struct Mover {
    shared: Arc<Shared>,
    wait: Arc<Wait>,
    holds_writes: bool,
}

impl Mover {
    /// The first error counts. The keys that have arrived are removed all the same.
    fn run(&mut self, migration: Migration) -> Result {
        let Migration { destination, database, parcels, copies, replaces, permit: _permit } =
            migration;
        let mut link = Link::open(&destination);
        let (mut due, mut result) = (Consignment { parcels, gone: Vec::new() }, Ok(()));
        let mut attempts = 0;
        while !due.is_empty() {
            let mut arrived = Vec::new();
            result = result.and(match &mut link {
                Err(error) => Err(error.clone()),
                Ok(_) if attempts == MAX_ATTEMPTS => {
                    Err(Error::new("TRYAGAIN A key kept changing, and is now on both servers"))
                }
                Ok(link) => link.deliver(&due, replaces || attempts > 0, &mut arrived),
            });
            if copies || due.parcels.is_empty() {
                break;
            }
            (due, attempts) = (self.settle(due, arrived, database), attempts + 1);
        }
        result
    }

    /// Has the client's shard settle what was sent, and waits for that.
    fn settle(&mut self, sent: Consignment, arrived: Vec<bool>, database: usize) -> Consignment {
        let ((answer, answered), shared) = (channel(), self.shared.clone());
        let held_writes = self.holds_writes;
        *lock(&self.wait.job) = Some(Box::new(move |keys| {
            keys.database = database;
            let next = sent.settle(&arrived, keys);
            if !next.parcels.is_empty() && !held_writes {
                shared.migrations.hold_writes(true, &shared.gate);
            }
            let _ = answer.send(next);
        }));
        // Without an answer the server is stopping.
        let next: Consignment = answered.recv().unwrap_or_default();
        self.holds_writes |= !next.parcels.is_empty();
        next
    }
}
