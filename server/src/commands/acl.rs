//! `ACL`: defining users, and asking about them.

use pinion_protocol::Reply;
use pinion_store::Keyspace;
use pinion_store::spec::{Args, Error, Flags, Result};

use super::Handler::{Global, Local};
use super::docs::{HELP_SUMMARY, help};
use super::server::server;
use super::{
    ADMIN, ANY_TIME, NOT_IN_SCRIPTS, SETS_RULES, Session, SessionCommand, TABLE, integer_entry,
    text_entry,
};
use crate::acl::{CATEGORIES, DEFAULT_USER, Denial, Permissions, User, Users};
use crate::base::file_system::replace_file;
use crate::base::lock;
use crate::config::Config;

const NO_FILE: Error = Error::new("ERR This instance is not configured to use an ACL file.");

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("acl", -2, Flags::NONE, Local(help)).doc("", "Manages users."),
    server("acl|setuser", -3, SETS_RULES, Global(setuser))
        .doc("username [rule [rule ...]]", "Creates or changes a user: by all the rules, or none."),
    server("acl|deluser", -3, SETS_RULES, Global(deluser))
        .doc("username [username ...]", "Removes users, and closes their clients."),
    server("acl|getuser", 3, ADMIN, Local(getuser)).doc("username", "Describes a user."),
    server("acl|list", 2, ADMIN, Local(list::<true>)).doc("", "Gives every user's rules."),
    server("acl|users", 2, ADMIN, Local(list::<false>)).doc("", "Names the users."),
    server("acl|whoami", 2, NOT_IN_SCRIPTS, Local(whoami)).doc("", "Names this client's user."),
    server("acl|cat", -2, NOT_IN_SCRIPTS, Local(cat))
        .doc("[category]", "Names the categories, or the commands in one."),
    server("acl|dryrun", -4, ADMIN, Local(dryrun))
        .doc("username command [argument [argument ...]]", "Says whether a user may make a call."),
    server("acl|genpass", -2, NOT_IN_SCRIPTS, Local(genpass)).doc("[bits]", "Makes up a password."),
    server("acl|log", -2, ADMIN.and(Flags::AFTER_PIPELINE), Local(log))
        .doc("[count|RESET]", "Lists the latest refusals, or forgets them."),
    server("acl|load", 2, SETS_RULES, Global(load))
        .doc("", "Replaces the users by those in aclfile."),
    server("acl|save", 2, ADMIN, Global(save)).doc("", "Writes the users to aclfile."),
    server("acl|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];

/// Only for global commands, of which one runs at a time.
fn change_users<T>(
    session: &Session,
    change: impl FnOnce(&mut Users, &Config) -> Result<T>,
) -> Result<T> {
    let old = session.shared.config();
    let mut new = Config::clone(&old);
    let result = change(&mut new.users, &old)?;
    session.shared.set_config(new);
    Ok(result)
}

fn setuser(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let is_word = |name: &&str| {
        !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || c.is_control())
    };
    let name = str::from_utf8(args.bytes(2)).ok().filter(is_word);
    let name = name.ok_or(Error::new("ERR Usernames can't contain spaces or null characters"))?;
    change_users(session, |users, config| {
        let all_channels = config.acl_pubsub_default;
        let known = users.get(name.as_bytes());
        let mut user =
            known.map_or_else(|| User::new(name, all_channels), |user| User::clone(user));
        let rules = args.rest(3).iter().map(|rule| rule.bytes());
        user.apply(rules, all_channels).map_err(|why| format!("ERR {why}"))?;
        users.put(user);
        Ok(())
    })?;
    reply.ok();
    Ok(())
}

fn deluser(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let names = args.rest(2).iter().filter_map(|name| str::from_utf8(name.bytes()).ok());
    if names.clone().any(|name| name == DEFAULT_USER) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    reply.integer(change_users(session, |users, _| {
        Ok(names.filter(|name| users.remove(name)).count())
    })? as i64);
    Ok(())
}

fn getuser(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let Some(user) = session.config.users.get(args.bytes(2)) else {
        reply.null();
        return Ok(());
    };
    let describe = |permissions: &Permissions, reply: &mut Reply| {
        for (name, rules) in ["commands", "keys", "channels"].iter().zip(permissions.describe()) {
            text_entry(reply, name, &rules);
        }
    };
    reply.map(6);
    reply.bulk(b"flags");
    reply.set(1 + usize::from(user.any_password));
    reply.bulk(if user.enabled { b"on" } else { b"off" });
    if user.any_password {
        reply.bulk(b"nopass");
    }
    reply.bulk(b"passwords");
    texts(user.password_hashes(), reply);
    describe(&user.root, reply);
    reply.bulk(b"selectors");
    reply.array(user.selectors.len());
    for selector in &user.selectors {
        reply.map(3);
        describe(selector, reply);
    }
    Ok(())
}

fn texts(texts: impl Iterator<Item = impl AsRef<str>>, reply: &mut Reply) {
    let array = reply.defer();
    let count = texts.map(|text| reply.bulk(text.as_ref().as_bytes())).count();
    reply.finish_array(array, count);
}

fn list<const RULES: bool>(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    let line = |user: &User| if RULES { format!("user {user}") } else { user.name.clone() };
    texts(session.config.users.iter().map(|user| line(user)), reply);
    Ok(())
}

fn whoami(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    reply.bulk(session.channel.user.name.as_bytes());
    Ok(())
}

fn cat(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    match *args.rest(2) {
        [] => texts(CATEGORIES.split(' '), reply),
        [name] if CATEGORIES.split(' ').any(|known| name.is(known)) => {
            let specs = TABLE.all.iter().map(|command| command.spec);
            texts(
                specs
                    .filter(|spec| spec.categories().any(|own| name.is(own)))
                    .map(|spec| spec.name),
                reply,
            );
        }
        [name] => return Err(Error::quoting("ERR Unknown category '", name.bytes(), "'")),
        _ => return Err(Error::wrong_arity("acl|cat")),
    }
    Ok(())
}

fn dryrun(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let missing = |what: &str, index| Error::quoting(what, args.bytes(index), "' not found");
    let user = session.config.users.get(args.bytes(2)).ok_or_else(|| missing("ERR User '", 2))?;
    TABLE.meant_by(args.rest(3)).ok_or_else(|| missing("ERR Command '", 3))?;
    let command = TABLE.resolve(None, args.rest(3))?;
    let (verb, object, kind) = match user.check(command, args.rest(3)) {
        Ok(()) => {
            reply.ok();
            return Ok(());
        }
        Err(Denial::Command) => ("run", command.spec.name.as_bytes(), "' command"),
        Err(Denial::Key(key)) => ("access", key, "' key"),
        Err(Denial::Channel(channel)) => ("access", channel, "' channel"),
    };
    let start = format!("User {} has no permissions to {verb} the '", user.name);
    reply.bulk(&[start.as_bytes(), object, kind.as_bytes()].concat());
    Ok(())
}

fn genpass(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    const RANGE: Error = Error::new(
        "ERR ACL GENPASS argument must be the number of bits for the output password, a positive \
         number up to 4096",
    );
    let bits = if args.len() > 2 { args.integer(2)? } else { 256 };
    let bits = usize::try_from(bits).ok().filter(|bits| (1..=4096).contains(bits)).ok_or(RANGE)?;
    let mut digits = vec![0; bits.div_ceil(4)];
    // The kernel never cuts a request of this size short.
    for part in digits.chunks_mut(256) {
        rustix::rand::getrandom(part, rustix::rand::GetRandomFlags::empty())
            .map_err(|error| format!("ERR no source of randomness: {error}"))?;
    }
    digits.iter_mut().for_each(|digit| *digit = b"0123456789abcdef"[usize::from(*digit % 16)]);
    reply.bulk(&digits);
    Ok(())
}

fn log(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let mut log = lock(&session.shared.acl_log);
    let count = match *args.rest(2) {
        [] => 10,
        [word] if word.is("reset") => {
            log.entries.clear();
            reply.ok();
            return Ok(());
        }
        [_] => args.integer(2)?.max(0) as usize,
        _ => return Err(Error::wrong_arity("acl|log")),
    };
    reply.array(count.min(log.entries.len()));
    for entry in log.entries.iter().take(count) {
        reply.map(10);
        integer_entry(reply, "count", entry.count as i64);
        text_entry(reply, "reason", entry.reason);
        text_entry(reply, "context", entry.context);
        for (name, text) in [("object", &entry.object), ("username", &entry.user)] {
            reply.bulk(name.as_bytes());
            reply.bulk(text);
        }
        reply.bulk(b"age-seconds");
        reply.double((session.unix_micros() / 1000 - entry.updated) as f64 / 1000.0);
        text_entry(reply, "client-info", entry.client.trim_end());
        integer_entry(reply, "entry-id", entry.id as i64);
        integer_entry(reply, "timestamp-created", entry.created);
        integer_entry(reply, "timestamp-last-updated", entry.updated);
    }
    Ok(())
}

fn load(session: &mut Session, _: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    change_users(session, |users, config| {
        config.aclfile.as_ref().ok_or(NO_FILE)?;
        *users = config.start_users().map_err(|why| format!("ERR {why}"))?;
        Ok(())
    })?;
    reply.ok();
    Ok(())
}

fn save(session: &mut Session, _: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    let config = session.shared.config();
    let text: String = config.users.lines().map(|line| format!("user {line}\n")).collect();
    replace_file(config.aclfile.as_ref().ok_or(NO_FILE)?, text.as_bytes())
        .map_err(|error| format!("ERR cannot write the ACL file: {error}"))?;
    reply.ok();
    Ok(())
}
