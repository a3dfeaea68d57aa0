//! `MIGRATE`: reading the call and copying its keys. A thread of [`crate::migration`] does the rest.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use pinion_protocol::{Arg, Reply};
use pinion_store::Keyspace;
use pinion_store::spec::{Access, Args, Command, Error, Flags, Group, KeySpec, Result};

use super::Handler::Global;
use super::{FollowUp, Session, SessionCommand};
use crate::migration::{Destination, Migration};

const FIRST_OPTION: usize = 6;
/// For a timeout that is not positive.
const DEFAULT_MILLIS: u64 = 1000;

pub(super) const COMMANDS: &[SessionCommand] = &[Command::new(
    Group::Generic,
    "migrate",
    -6,
    Flags::WRITE.and(Flags::DANGEROUS),
    Global(migrate),
)
.keys(KeySpec::at(3, Access::READ_DELETE).varying(access_to_lone_key))
.keys(KeySpec::found(listed_keys, Access::READ_DELETE))
.doc(
    "host port key index timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] \
     [KEYS key [key ...]]",
    "Moves or copies keys to another server. Only this client waits for it.",
)];

/// What follows the option `KEYS`. A password may be spelt like that too.
fn listed_keys(args: &[Arg]) -> Range<usize> {
    let mut at = FIRST_OPTION;
    while let Some(option) = args.get(at) {
        if option.is("keys") {
            return at + 1..args.len();
        }
        at += 1 + usize::from(option.is("auth")) + 2 * usize::from(option.is("auth2"));
    }
    0..0
}

/// Beside `KEYS`, the key's place holds an empty string.
fn access_to_lone_key(args: &[Arg]) -> Access {
    if listed_keys(args).start > 0 { Access::NOT_KEY } else { Access::READ_DELETE }
}

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    login: &'a [Arg<'a>],
    keys: &'a [Arg<'a>],
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        let mut options = Self { keys: &args.rest(3)[..1], ..Self::default() };
        let mut unread = args.rest(FIRST_OPTION);
        while let [option, rest @ ..] = unread {
            unread = rest;
            if option.is("copy") {
                options.copies = true;
            } else if option.is("replace") {
                options.replaces = true;
            } else if option.is("auth") || option.is("auth2") {
                let count = 1 + usize::from(option.is("auth2"));
                (options.login, unread) = rest.split_at_checked(count).ok_or(Error::SYNTAX)?;
            } else if !option.is("keys") {
                return Err(Error::SYNTAX);
            } else if args.bytes(3).is_empty() {
                (options.keys, unread) = (rest, &[]);
            } else {
                return Err(Error::new(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty \
                     string",
                ));
            }
        }
        Ok(options)
    }
}

fn migrate(session: &mut Session, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let Options { copies, replaces, login, keys: names } = Options::parse(args)?;
    let millis = u64::try_from(args.integer(5)?).ok().filter(|&millis| millis > 0);
    let destination = Destination {
        host: String::from_utf8_lossy(args.bytes(1)).into_owned(),
        port: args[2].to_i64().and_then(|port| u16::try_from(port).ok()),
        database: args.integer(4)?,
        login: login.iter().map(|word| word.bytes().to_vec()).collect(),
        timeout: Duration::from_millis(millis.unwrap_or(DEFAULT_MILLIS)),
    };
    if !session.can_wait(reply) {
        return Err(Error::new("ERR MIGRATE cannot run inside a transaction or a script"));
    }
    let permit = session.shared.migrations.admit()?;
    keys.database = session.channel.database.into();
    let mut seen = HashSet::new();
    let names = names.iter().map(|name| name.bytes()).filter(|&name| seen.insert(name));
    let parcels = Vec::from_iter(names.filter_map(|name| keys.pack(name, !copies)));
    if parcels.is_empty() {
        reply.status("NOKEY");
        return Ok(());
    }
    let migration =
        Migration { destination, database: keys.database, parcels, copies, replaces, permit };
    session.follow_ups.push(FollowUp::Migrate(session.info.channel, Box::new(migration)));
    Ok(())
}
