//! The search commands that have a RESPB opcode. They are declared only to say that they do not work.

use pinion_protocol::Reply;

use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Args, Command, DataCommand, Error, Flags, Group, Result};

pub(super) const COMMANDS: &[DataCommand] = &[
    unsupported("ft.create"),
    unsupported("ft.search"),
    unsupported("ft.dropindex"),
    unsupported("ft.info"),
    unsupported("ft._list"),
];

const fn unsupported(name: &'static str) -> DataCommand {
    Command::new(Group::Search, name, -1, Flags::NONE, Whole(refuse))
        .doc("[argument [argument ...]]", "Fails, because search is not supported.")
}

fn refuse(_: &mut Keyspace, _: Args, _: &mut Reply) -> Result {
    Err(Error::new("ERR search is not supported"))
}
