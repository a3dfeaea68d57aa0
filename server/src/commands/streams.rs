//! The containers `XGROUP` and `XINFO`. Their subcommands on keys are in `pinion-store`.

use pinion_store::spec::{Command, Flags, Group};

use super::Handler::Local;
use super::docs::{HELP_SUMMARY, help};
use super::{ANY_TIME, SessionCommand};

pub(super) const COMMANDS: &[SessionCommand] = &[
    Command::new(Group::Stream, "xgroup", -2, Flags::NONE, Local(help))
        .doc("", "Manages a stream's consumer groups."),
    Command::new(Group::Stream, "xgroup|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
    Command::new(Group::Stream, "xinfo", -2, Flags::NONE, Local(help))
        .doc("", "Describes a stream, its groups and their consumers."),
    Command::new(Group::Stream, "xinfo|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];
