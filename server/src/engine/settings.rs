//! A shard's copy of the settings, and the limits that they put on each connection.

use std::sync::Arc;

use pinion_protocol::Limits;

use crate::client::{Connection, Standing};
use crate::config::Config;
use crate::shared::Shared;

/// What a connection may use until one of its channels has logged in.
pub(super) const STRANGER_CHANNELS: usize = 8;
pub(super) const STRANGER_BYTES: usize = 1 << 20;
const STRANGER_ARGUMENTS: usize = 10;
const STRANGER_ARGUMENT_LEN: usize = 16 << 10;

pub(super) struct Settings {
    pub(super) config: Arc<Config>,
    /// What [`Shared::config_version`] was when `config` was taken.
    version: u64,
}

impl Settings {
    /// The first [`Settings::follow`] always finds a change.
    pub(super) fn new(config: Arc<Config>) -> Self {
        Self { config, version: u64::MAX }
    }

    /// Takes the server's settings if they or its controls have changed, and returns the old ones.
    #[inline]
    pub(super) fn follow(&mut self, shared: &Shared) -> Option<Arc<Config>> {
        let version = shared.config_version();
        let has_changed = std::mem::replace(&mut self.version, version) != version;
        has_changed.then(|| std::mem::replace(&mut self.config, shared.config()))
    }

    /// Whether the connection has yet to show that it knows a password.
    #[inline]
    pub(super) fn is_stranger(&self, connection: &Connection) -> bool {
        connection.standing == Standing::Stranger && self.config.users.need_login()
    }

    /// The limits on one frame of a client that has logged in.
    #[inline]
    pub(super) fn frame_limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.max_bulk_len = self.config.proto_max_bulk_len;
        limits
    }

    #[inline]
    pub(super) fn limits_of(&self, connection: &Connection) -> Limits {
        let mut limits = self.frame_limits();
        if connection.is_replay() {
            limits.max_bulk_len = u32::MAX as usize;
        } else if self.is_stranger(connection) {
            (limits.max_args, limits.max_bulk_len) = (STRANGER_ARGUMENTS, STRANGER_ARGUMENT_LEN);
        }
        limits
    }

    /// The most bytes of input that may wait for the connection.
    #[inline]
    pub(super) fn input_allowance(&self, connection: &Connection) -> usize {
        if connection.is_replay() { usize::MAX } else { self.config.client_query_buffer_limit }
    }

    /// The most bytes that may wait to be sent on it.
    #[inline]
    pub(super) fn output_allowance(&self, connection: &Connection) -> usize {
        if connection.is_replay() { usize::MAX } else { self.config.output_allowance() }
    }
}
