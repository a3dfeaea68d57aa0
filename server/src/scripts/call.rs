//! One call of a script or function.

use std::sync::Arc;

use pinion_store::spec::{Error, Result};
use pinion_store::tracking::Tracked;

use super::Program;
use crate::acl::User;

/// All that the shard which runs a script has to know of its client. The client's shard settles it.
pub(crate) struct ScriptCall {
    pub(crate) program: Arc<Program>,
    pub(crate) key_count: usize,
    /// The client's shard.
    pub(crate) origin: usize,
    /// None if the client may do anything.
    pub(crate) user: Option<Arc<User>>,
    /// Set if the client has tracking on.
    pub(crate) tracked: Option<Tracked>,
    pub(crate) read_only: bool,
    /// The error of a command that can take memory, unless the script has written already.
    pub(crate) memory_fault: Option<Error>,
    /// The error of any write.
    pub(crate) disk_fault: Option<Error>,
}

impl ScriptCall {
    /// Holds the call to the flags that its script declares. A script with flags is refused as a
    /// whole or not at all, and any other only when it calls a command that cannot run.
    pub(crate) fn apply_flags(&mut self) -> Result {
        let Some(flags) = self.program.flags() else { return Ok(()) };
        let memory_fault = self.memory_fault.take().filter(|_| !flags.allow_oom);
        if flags.no_writes {
            self.read_only = true;
            return Ok(());
        }
        if self.read_only {
            return Err(Error::new(
                "ERR Can not execute a script with write flag using *_ro command.",
            ));
        }
        self.disk_fault.clone().or(memory_fault).map_or(Ok(()), Err)
    }
}
