//! `MODULE`. None can be loaded, but clients look here for the types that are built in.

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Flags, Group, Result};

use super::Handler::Local;
use super::docs::{HELP_SUMMARY, help};
use super::server::server;
use super::{ANY_TIME, Session, SessionCommand, integer_entry, text_entry};

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("module", -2, Flags::NONE, Local(help)).doc("", "Tells which modules are built in."),
    server("module|list", 2, Flags::ADMIN.and(Flags::NO_SCRIPT), Local(list))
        .doc("", "Names the modules of Redis whose commands are built in."),
    server("module|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];

pub(super) struct Module {
    pub(super) name: &'static str,
    /// That of the module whose replies the commands give.
    pub(super) version: i64,
    pub(super) group: Group,
}

pub(super) const MODULES: [Module; 2] = [
    Module { name: "ReJSON", version: 20803, group: Group::Json },
    Module { name: "bf", version: 20802, group: Group::Bloom },
];

fn list(_: &mut Session, _: Args, reply: &mut Reply) -> Result {
    reply.array(MODULES.len());
    for module in MODULES {
        reply.map(4);
        text_entry(reply, "name", module.name);
        integer_entry(reply, "ver", module.version);
        text_entry(reply, "path", "");
        reply.bulk(b"args");
        reply.array(0);
    }
    Ok(())
}
