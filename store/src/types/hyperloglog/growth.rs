//! When a sparse sketch turns dense.
//!
//! Clients can read a sketch's bytes, so replaying the log must turn it at the same command,
//! whatever the setting is by then. Replay therefore follows a fixed rule, and a command that has
//! departed from that rule is logged as the string that it left.

/// Part of the log's format: this stays if the setting's default changes.
const REPLAY_LIMIT: usize = 3000;

pub(crate) struct Growth {
    /// None in replay.
    limit: Option<usize>,
    has_departed: bool,
}

impl Growth {
    pub(crate) const REPLAY: Self = Self { limit: None, has_departed: false };

    /// Lets a sparse string grow to `limit` bytes, with its header.
    pub(crate) fn up_to(limit: usize) -> Self {
        Self { limit: Some(limit), has_departed: false }
    }

    pub(super) fn allows(&mut self, old_len: usize, new_len: usize) -> bool {
        // Letting a longer string go on spares the log a copy of it for each element.
        let in_replay = new_len <= REPLAY_LIMIT || old_len > REPLAY_LIMIT;
        let allows = self.limit.map_or(in_replay, |limit| new_len <= limit);
        self.has_departed |= allows != in_replay;
        allows
    }

    /// Whether replay would have decided otherwise.
    pub(crate) fn has_departed(&self) -> bool {
        self.has_departed
    }
}
