//! Lua 5.1 in a sandbox. It knows of the server only through a [`Caller`].

mod api;
mod failure;
mod from_reply;
mod interpreter;
mod libraries;
mod registration;
mod run;
mod sandbox;
mod source;
#[cfg(test)]
mod tests;
mod to_reply;

use std::sync::Arc;

pub(crate) use interpreter::Interpreter;
use pinion_protocol::{Arg, Protocol};
use pinion_store::spec::Result;
pub(crate) use source::{ScriptFlags, Sha, sha_of};

/// What a running script can ask of the server.
pub(crate) trait Caller {
    /// Runs a command, and appends its one reply to `out` in RESP2 or RESP3. A command that is
    /// unknown, not allowed or fails gives an error reply. `args` is not empty.
    fn call(&mut self, args: &[Arg], protocol: Protocol, out: &mut Vec<u8>);

    /// Whether the script's user may run the command.
    fn is_allowed(&mut self, args: &[Arg]) -> Result<bool>;

    /// Called about once a millisecond. An error ends the script, whatever it catches.
    fn check_in(&mut self) -> Result;
}

/// A script that compiles.
#[derive(Clone)]
pub(crate) struct Script {
    pub(crate) sha: Sha,
    /// With any `#!` line.
    pub(crate) source: Arc<[u8]>,
    /// None without a `#!` line.
    pub(crate) flags: Option<ScriptFlags>,
}

/// A function library that loads.
pub(crate) struct Library {
    /// Different for each that this process has checked.
    pub(crate) id: u64,
    pub(crate) name: String,
    /// With its `#!` line.
    pub(crate) source: Box<[u8]>,
    pub(crate) functions: Vec<Function>,
}

pub(crate) struct Function {
    pub(crate) name: String,
    pub(crate) description: Option<Vec<u8>>,
    pub(crate) flags: ScriptFlags,
}

#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub(crate) keys: &'a [Arg<'a>],
    pub(crate) args: &'a [Arg<'a>],
}
