//! `COMMAND`: the declarations, as clients ask for them.

use pinion_protocol::{Arg, Reply};
use pinion_store::glob;
use pinion_store::spec::{
    Access, Args, Command, Error, Flags, Group, KeyPlaces, KeySpec, Result, Spec,
};

use super::Handler::{self, Local};
use super::docs::{HELP_SUMMARY, docs, help};
use super::modules::MODULES;
use super::table::Registered;
use super::{ANY_TIME, Session, SessionCommand, TABLE, integer_entry, status_set, text_entry};

pub(super) const COMMANDS: &[SessionCommand] = &[
    command("command", -1, Local(info)).doc("", "Describes every command."),
    command("command|count", 2, Local(count)).doc("", "Counts the commands."),
    command("command|info", -2, Local(info))
        .doc("[name [name ...]]", "Gives the arity, flags and key positions of commands."),
    command("command|list", -2, Local(list)).doc(
        "[FILTERBY <MODULE module|ACLCAT category|PATTERN pattern>]",
        "Names the commands and subcommands.",
    ),
    command("command|docs", -2, Local(docs))
        .doc("[name [name ...]]", "Gives the summaries and arguments of commands."),
    command("command|getkeys", -3, Local(getkeys::<false>))
        .doc("command [argument [argument ...]]", "Picks out the keys of a call."),
    command("command|getkeysandflags", -3, Local(getkeys::<true>)).doc(
        "command [argument [argument ...]]",
        "Picks out the keys of a call, with what it may do to each.",
    ),
    command("command|help", 2, Local(help)).doc("", HELP_SUMMARY),
];

const fn command(name: &'static str, arity: i32, handler: Handler) -> SessionCommand {
    Command::new(Group::Server, name, arity, ANY_TIME.and(Flags::CONNECTION), handler)
}

fn count(_: &mut Session, _: Args, reply: &mut Reply) -> Result {
    reply.integer(TABLE.top_level().count() as i64);
    Ok(())
}

fn info(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let names = args.get(2..).unwrap_or_default();
    if names.is_empty() {
        reply.array(TABLE.top_level().count());
        TABLE.top_level().for_each(|command| describe(command, reply));
        return Ok(());
    }
    reply.array(names.len());
    for name in names {
        match TABLE.by_full_name(name.bytes()) {
            _ if reply.overflowed() => break,
            Some(command) => describe(command, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn describe(command: &Registered, reply: &mut Reply) {
    let spec = command.spec;
    reply.array(10);
    reply.bulk(spec.name.as_bytes());
    reply.integer(spec.arity.into());
    let movable = spec.keys().iter().any(|keys| !matches!(keys.places, KeyPlaces::Range { .. }));
    status_set(reply, spec.flags.names().chain(movable.then_some("movablekeys")));
    key_range(spec).into_iter().for_each(|number| reply.integer(number));
    reply.set(spec.categories().count());
    spec.categories().for_each(|category| reply.status(&format!("@{category}")));
    // No tips: they tell a cluster's client how to spread a command over its nodes.
    reply.set(0);
    reply.set(spec.keys().len());
    spec.keys().iter().for_each(|keys| describe_keys(keys, reply));
    reply.array(command.subcommands.len());
    TABLE.subcommands(command).for_each(|subcommand| describe(subcommand, reply));
}

/// The first key, the last and the step: the older form, in which runs of keys must adjoin.
fn key_range(spec: &Spec) -> [i64; 3] {
    let ranges = spec.keys().iter().map_while(|keys| {
        let KeyPlaces::Range { first, last, step } = keys.places else { return None };
        let (first, last) = (first as i64, last as i64);
        Some([first, if last < 0 { last } else { first + last }, step as i64])
    });
    ranges.reduce(|[first, ..], [_, last, step]| [first, last, step]).unwrap_or_default()
}

fn describe_keys(keys: &KeySpec, reply: &mut Reply) {
    reply.map(3);
    reply.bulk(b"flags");
    status_set(reply, keys.declared_flags());
    let mut search = |name: &str, kind: &str, numbers: &[(&str, i64)]| {
        reply.bulk(name.as_bytes());
        reply.map(2);
        text_entry(reply, "type", kind);
        reply.bulk(b"spec");
        reply.map(numbers.len() + usize::from(kind == "keyword"));
        if kind == "keyword" {
            text_entry(reply, "keyword", "STREAMS");
        }
        numbers.iter().for_each(|&(name, number)| integer_entry(reply, name, number));
    };
    match keys.places {
        KeyPlaces::Range { first, last, step } => {
            search("begin_search", "index", &[("index", first as i64)]);
            let range = [("lastkey", last as i64), ("keystep", step as i64), ("limit", 0)];
            search("find_keys", "range", &range);
        }
        KeyPlaces::Counted(at) | KeyPlaces::CountedPairs(at) => {
            let step = if matches!(keys.places, KeyPlaces::Counted(_)) { 1 } else { 2 };
            search("begin_search", "index", &[("index", at as i64)]);
            search("find_keys", "keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", step)]);
        }
        KeyPlaces::Streams(earliest) => {
            search("begin_search", "keyword", &[("startfrom", earliest as i64)]);
            search("find_keys", "range", &[("lastkey", -1), ("keystep", 1), ("limit", 2)]);
        }
        KeyPlaces::Found(_) => {
            search("begin_search", "unknown", &[]);
            search("find_keys", "unknown", &[]);
        }
    }
}

fn list(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let (kind, value) = match *args.rest(2) {
        [] => (Arg::Bytes(b"pattern"), Arg::Bytes(b"*")),
        [keyword, kind, value] if keyword.is("filterby") => (kind, value),
        _ => return Err(Error::SYNTAX),
    };
    let all = TABLE.all.iter().map(|command| command.spec);
    let chosen: Vec<&Spec> = if kind.is("pattern") {
        let pattern = value.bytes().to_ascii_lowercase();
        all.filter(|spec| glob::matches(&pattern, spec.name.as_bytes())).collect()
    } else if kind.is("aclcat") {
        all.filter(|spec| spec.categories().any(|category| value.is(category))).collect()
    } else if kind.is("module") {
        let module = MODULES.iter().find(|module| value.bytes() == module.name.as_bytes());
        all.filter(|spec| module.is_some_and(|module| module.group == spec.group)).collect()
    } else {
        return Err(Error::SYNTAX);
    };
    reply.array(chosen.len());
    chosen.iter().for_each(|spec| reply.bulk(spec.name.as_bytes()));
    Ok(())
}

fn getkeys<const WITH_FLAGS: bool>(_: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let call = args.rest(2);
    let spec = TABLE.meant_by(call).ok_or(Error::new("ERR Invalid command specified"))?.spec;
    if spec.keys().iter().all(|keys| keys.access == Access::NOT_KEY) {
        return Err(Error::new("ERR The command has no key arguments"));
    }
    if !spec.accepts(call.len()) {
        return Err(Error::new("ERR Invalid number of arguments specified for command"));
    }
    if !spec.flags.has(Flags::NO_MANDATORY_KEYS)
        && spec.keys().iter().any(|keys| keys.is_malformed(call))
    {
        return Err(Error::new("ERR Invalid arguments specified for command"));
    }
    let runs = spec.keys().iter().filter(|keys| keys.applies_to(call));
    reply.array(runs.clone().map(|keys| keys.positions(call).len()).sum());
    for keys in runs {
        let access = keys.access_of(call);
        for position in keys.positions(call) {
            if WITH_FLAGS {
                reply.array(2);
            }
            reply.bulk(call[position].bytes());
            if WITH_FLAGS {
                status_set(reply, access.flags());
            }
        }
    }
    Ok(())
}
