//! Reading entries: by range, after an ID, or as a consumer.

use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;

use pinion_protocol::{Arg, Protocol, Reply};

use super::visit::{Visit, Visitor};
use super::{count_or_all, ids, no_key_or_group, read, reply_each, reply_entry, reply_id, stream};
use crate::keyspace::Keyspace;
use crate::spec::Action::{Blocking, Whole};
use crate::spec::{Access, Args, DataCommand, Error, Flags, KeySpec, Patience, Result};
use crate::types::Large;
use crate::types::stream::{Id, Stream};
use crate::types::value::Kind;

pub(super) const COMMANDS: &[DataCommand] = &[
    stream("xlen", 2, Flags::FAST_READ, Whole(xlen))
        .key(1, Access::INSPECT)
        .doc("key", "Counts the entries of a stream."),
    stream(
        "xrange",
        -4,
        Flags::READONLY,
        Whole(|keys, args, reply| range(keys, args, reply, false)),
    )
    .key(1, Access::READ)
    .doc("key start end [COUNT count]", "Gives the entries between two IDs, oldest first."),
    stream(
        "xrevrange",
        -4,
        Flags::READONLY,
        Whole(|keys, args, reply| range(keys, args, reply, true)),
    )
    .key(1, Access::READ)
    .doc("key end start [COUNT count]", "Gives the entries between two IDs, newest first."),
    stream("xread", -4, Flags::READONLY.and(Flags::BLOCKING), Blocking(xread, Kind::Stream))
        .keys(KeySpec::streams(1, Access::READ))
        .doc(
            "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
            "Gives what follows an ID in each stream, and may wait for it.",
        ),
    stream(
        "xreadgroup",
        -7,
        Flags::WRITE.and(Flags::BLOCKING).and(Flags::LOGS_ITSELF),
        Blocking(xreadgroup, Kind::Stream),
    )
    .keys(KeySpec::streams(4, Access::READ))
    .doc(
        "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] \
         STREAMS key [key ...] id [id ...]",
        "Hands a consumer entries that are new to its group, or its own pending ones.",
    ),
];

fn xlen(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.integer(read(keys, args.key(1))?.map_or(0, Stream::len) as i64);
    Ok(())
}

fn range(keys: &mut Keyspace, args: Args, reply: &mut Reply, backwards: bool) -> Result {
    let (first, last) = if backwards { (args[3], args[2]) } else { (args[2], args[3]) };
    let (first, last, mut count) = (ids::start(first)?, ids::end(last)?, usize::MAX);
    for option in args.rest(4).chunks(2) {
        count = match *option {
            [name, count] if name.is("count") => count.to_i64().ok_or(Error::NOT_AN_INTEGER)?,
            _ => return Err(Error::SYNTAX),
        }
        .max(0) as usize;
    }
    match read(keys, args.key(1))?.map(Stream::entries) {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(entries) if backwards => {
            let within = entries.back_from(last).take_while(|entry| entry.id >= first);
            reply_each(reply, within.take(count), reply_entry);
        }
        Some(entries) => {
            let within = entries.starting_at(first).take_while(|entry| entry.id <= last);
            reply_each(reply, within.take(count), reply_entry);
        }
    }
    Ok(())
}

/// The options of `XREAD` and `XREADGROUP`.
struct Request<'a> {
    count: usize,
    patience: Option<Patience>,
    /// The group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    needs_ack: bool,
    /// Where the keys are. Their IDs follow.
    keys: Range<usize>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, has_group: bool, now: i64) -> Result<Self> {
        let only_for_groups = |option| {
            format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            )
        };
        let (mut count, mut patience, mut reader, mut needs_ack) = (usize::MAX, None, None, true);
        let mut at = 1;
        loop {
            match *args.rest(at) {
                [option, _, ..] if option.is("streams") => break,
                [option, _, ..] if option.is("count") => {
                    count = count_or_all(args.integer(at + 1)?)
                }
                [option, _, ..] if option.is("block") => {
                    patience = Some(args.patience_in_millis(at + 1, now)?);
                }
                [option, _, _, ..] if option.is("group") && !has_group => {
                    return Err(only_for_groups("GROUP").into());
                }
                [option, group, consumer, ..] if option.is("group") => {
                    (reader, at) = (Some((group.bytes(), consumer.bytes())), at + 1);
                }
                [option, ..] if option.is("noack") && !has_group => {
                    return Err(only_for_groups("NOACK").into());
                }
                [option, ..] if option.is("noack") => {
                    (needs_ack, at) = (false, at + 1);
                    continue;
                }
                _ => return Err(Error::SYNTAX),
            }
            at += 2;
        }
        let (first, left) = (at + 1, args.len() - at - 1);
        if !left.is_multiple_of(2) {
            let (name, sign) = if has_group { ("xreadgroup", '>') } else { ("xread", '$') };
            let rule = format!("for each stream key an ID or '{sign}' must be specified.");
            return Err(format!("ERR Unbalanced '{name}' list of streams: {rule}").into());
        }
        Ok(Self { count, patience, reader, needs_ack, keys: first..first + left / 2 })
    }

    /// Replies with each stream for which `serve`, given its place, writes an array and returns true.
    fn answer(
        &self,
        args: Args,
        reply: &mut Reply,
        mut serve: impl FnMut(usize, &mut Reply) -> Result<bool>,
    ) -> Result<Option<Patience>> {
        let (is_map, start) = (reply.protocol() != Protocol::Resp2, reply.mark());
        let (streams, mut served) = (reply.defer(), 0);
        for at in self.keys.clone() {
            let before = reply.mark();
            if !is_map {
                reply.array(2);
            }
            reply.bulk(args.bytes(at));
            if !serve(at, reply)? {
                reply.rewind(before);
                continue;
            }
            served += 1;
            if reply.overflowed() {
                break;
            }
        }
        match served {
            0 => {
                reply.rewind(start);
                reply.null_array();
                return Ok(self.patience);
            }
            _ if is_map => reply.finish_map(streams, served),
            _ => reply.finish_array(streams, served),
        }
        Ok(None)
    }
}

/// The ID after which `XREAD` reads.
fn position(arg: Arg, stream: Option<&Stream>) -> Result<Id> {
    let last = stream.map_or(Id::ZERO, Stream::last_id);
    match arg.bytes() {
        b"$" => Ok(last),
        b"+" => Ok(last.previous().unwrap_or(Id::ZERO)),
        b">" => Err(Error::new(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
             <consumer> option.",
        )),
        _ => ids::exact(arg),
    }
}

fn xread(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<Option<Patience>> {
    let request = Request::parse(args, false, keys.now)?;
    request.answer(args, reply, |at, reply| {
        let stream = read(keys, args.key(at))?;
        let after = position(args[at + request.keys.len()], stream)?;
        let Some(stream) = stream else { return Ok(false) };
        let mut entries = stream.entries().after(after).take(request.count).peekable();
        Ok(entries.peek().is_some() && {
            reply_each(reply, entries, reply_entry);
            true
        })
    })
}

/// The ID after which a consumer reads its pending entries again, or None for new entries.
fn history_position(arg: Arg) -> Result<Option<Id>> {
    match arg.bytes() {
        b">" => Ok(None),
        &[sign @ (b'$' | b'+')] => Err(format!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history \
             of this consumer by specifying a proper ID, or use the > ID to get new messages. The {0} \
             ID would just return an empty result set.",
            char::from(sign)
        )
        .into()),
        _ => Ok(Some(ids::exact(arg)?).filter(|&id| id != Id::MAX)),
    }
}

fn xreadgroup(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result<Option<Patience>> {
    let request = Request::parse(args, true, keys.now)?;
    let (group, consumer) =
        request.reader.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let missing = |at| no_key_or_group(args.bytes(at), group, " in XREADGROUP with GROUP option");
    let position = |at: usize| history_position(args[at + request.keys.len()]);
    // Nothing may change before all is known to be right. A lone stream's visit sees to that itself.
    if request.keys.len() > 1 || position(request.keys.start).is_err() {
        for at in request.keys.clone() {
            if !read(keys, args.key(at))?.is_some_and(|stream| stream.groups().contains_key(group))
            {
                return Err(missing(at));
            }
            position(at)?;
        }
    }
    request.answer(args, reply, |at, reply| {
        let (position, now) = (position(at)?, keys.now);
        let visitor = Visitor { key: args.key(at), group, consumer, now };
        let served = visitor.visit(keys, |visit| match position {
            None => read_new(visit, &request, reply),
            Some(after) => {
                read_history(visit, after, request.count, reply);
                true
            }
        })?;
        served.ok_or_else(|| missing(at))
    })
}

/// Returns whether there was anything.
fn read_new(visit: &mut Visit, request: &Request, reply: &mut Reply) -> bool {
    let mut entries = visit.entries.after(visit.group.last_id).take(request.count).peekable();
    if entries.peek().is_none() {
        return false;
    }
    let tally = visit.entries.tally();
    reply_each(reply, entries, |reply, entry| {
        tally.advance(visit.group, entry.id);
        if request.needs_ack {
            visit.deliver(entry.id, 1);
        }
        reply_entry(reply, entry);
    });
    true
}

fn read_history(visit: &mut Visit, after: Id, count: usize, reply: &mut Reply) {
    let pending = visit.group.consumers()[&visit.consumer].pending();
    let ids = Vec::from_iter(pending.range((Excluded(after), Unbounded)).take(count).copied());
    reply_each(reply, ids.into_iter(), |reply, id| match visit.entries.get(id) {
        Some(entry) => {
            visit.redeliver(id);
            reply_entry(reply, entry);
        }
        None => {
            reply.array(2);
            reply_id(reply, id);
            reply.null_array();
        }
    });
}
