//! What `CLIENT TRACKING` and `CLIENT CACHING` have set for one client.

use std::collections::BTreeSet;
use std::sync::Arc;

use pinion_store::tracking::{Tracked, Tracker};

/// Which keys the client hears of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Those that it reads.
    Reads,
    /// Those that it reads after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it reads, except after `CLIENT CACHING NO`.
    OptOut,
    /// All under its prefixes.
    Broadcast,
}

/// `CLIENT CACHING` holds for one command, or one transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caching {
    Unsaid,
    ForNext,
    ForCurrent,
}

pub(crate) struct Tracking {
    pub(crate) tracker: Arc<Tracker>,
    pub(crate) mode: Mode,
    pub(crate) skips_own: bool,
    pub(crate) caching: Caching,
    /// Whether its last command could add data, and so cause evictions.
    pub(crate) has_added: bool,
    pub(crate) prefixes: BTreeSet<Arc<[u8]>>,
}

impl Tracking {
    /// Whether the keys that the current command reads are remembered.
    #[inline]
    pub(crate) fn remembers(&self) -> bool {
        match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.caching != Caching::Unsaid,
            Mode::OptOut => self.caching == Caching::Unsaid,
            Mode::Broadcast => false,
        }
    }

    /// The terms of the current command.
    pub(crate) fn tracked(&self) -> Tracked {
        Tracked {
            tracker: self.tracker.clone(),
            remembers: self.remembers(),
            skips_own: self.skips_own,
        }
    }

    /// Call before each command outside a transaction. As in Redis, a subcommand of `CLIENT` does not
    /// use up `CLIENT CACHING`.
    #[inline]
    pub(crate) fn begin_command(&mut self, is_about_client: impl FnOnce() -> bool) {
        self.caching = match self.caching {
            Caching::ForNext if is_about_client() => Caching::ForNext,
            Caching::ForNext => Caching::ForCurrent,
            _ => Caching::Unsaid,
        };
    }
}
