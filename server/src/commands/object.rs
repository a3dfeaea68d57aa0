//! The containers `OBJECT` and `MEMORY`. Their subcommands on keys are in `pinion-store`.

use pinion_store::spec::{Command, Flags, Group};

use super::Handler::Local;
use super::docs::{HELP_SUMMARY, help};
use super::server::server;
use super::{ANY_TIME, SessionCommand};

pub(super) const COMMANDS: &[SessionCommand] = &[
    Command::new(Group::Generic, "object", -2, Flags::NONE, Local(help))
        .doc("", "Tells how a key's value is held."),
    Command::new(Group::Generic, "object|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
    server("memory", -2, Flags::NONE, Local(help)).doc("", "Tells how memory is used."),
    server("memory|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];
