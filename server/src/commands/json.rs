//! The container `JSON.DEBUG`. Its subcommand on keys is in `pinion-store`.

use pinion_store::spec::{Command, Flags, Group};

use super::Handler::Local;
use super::docs::{HELP_SUMMARY, help};
use super::{ANY_TIME, SessionCommand};

pub(super) const COMMANDS: &[SessionCommand] = &[
    Command::new(Group::Json, "json.debug", -2, Flags::NONE, Local(help))
        .doc("", "Tells how a document is held."),
    Command::new(Group::Json, "json.debug|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];
