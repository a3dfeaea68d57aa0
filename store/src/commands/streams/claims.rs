//! Taking over pending entries from other consumers.

use pinion_protocol::Reply;

use super::pending::is_idle;
use super::visit::Visitor;
use super::{ids, no_key_or_group, reply_each, reply_entry, reply_id, stream};
use crate::keyspace::Keyspace;
use crate::spec::Action::Whole;
use crate::spec::{Access, Args, DataCommand, Error, Flags, Result};
use crate::types::stream::{Entry, Id, Stream};

const CLAIM: Flags = Flags::FAST_WRITE.and(Flags::LOGS_ITSELF);
/// `XAUTOCLAIM` looks at this many pending entries for each that it may claim.
const ATTEMPTS: usize = 10;

pub(super) const COMMANDS: &[DataCommand] = &[
    stream("xclaim", -6, CLAIM, Whole(xclaim)).key(1, Access::UPDATE).doc(
        "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] \
         [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
        "Hands the named pending entries to a consumer, if they have been idle long enough.",
    ),
    stream("xautoclaim", -6, CLAIM, Whole(xautoclaim)).key(1, Access::DELETE).doc(
        "key group consumer min-idle-time start [COUNT count] [JUSTID]",
        "Scans a group's pending entries, and hands the idle ones to a consumer.",
    ),
];

fn visitor(args: Args, now: i64) -> Visitor {
    Visitor { key: args.key(1), group: args.bytes(2), consumer: args.bytes(3), now }
}

fn missing(args: Args) -> Error {
    no_key_or_group(args.bytes(1), args.bytes(2), "")
}

fn number(args: Args, at: usize, what: &str, command: &str) -> Result<i64> {
    args[at].to_i64().ok_or_else(|| format!("ERR Invalid {what} argument for {command}").into())
}

fn reply_claimed(reply: &mut Reply, entry: Entry, just_id: bool) {
    if just_id { reply_id(reply, entry.id) } else { reply_entry(reply, entry) }
}

#[derive(Default)]
struct Claim {
    min_idle: i64,
    ids: Vec<Id>,
    first_time: Option<i64>,
    time: Option<i64>,
    count: Option<u64>,
    forces: bool,
    just_id: bool,
    last_id: Id,
}

impl Claim {
    fn parse(args: Args, now: i64) -> Result<Self> {
        let number = |at, what| number(args, at, what, "XCLAIM");
        let min_idle = number(4, "min-idle-time")?.max(0);
        let ids = Vec::from_iter(args.rest(5).iter().map_while(|&arg| ids::exact(arg).ok()));
        let mut at = 5 + ids.len();
        let mut claim = Self { min_idle, ids, ..Self::default() };
        while let Some(&option) = args.get(at) {
            at += 1;
            if option.is("force") || option.is("justid") {
                *if option.is("force") { &mut claim.forces } else { &mut claim.just_id } = true;
                continue;
            }
            let is = |name| at < args.len() && option.is(name);
            if is("idle") {
                claim.time = Some(now.wrapping_sub(number(at, "IDLE option")?));
            } else if is("time") {
                claim.time = Some(number(at, "TIME option")?);
                claim.first_time = claim.first_time.or(claim.time);
            } else if is("retrycount") {
                claim.count = number(at, "RETRYCOUNT option")?.try_into().ok();
            } else if is("lastid") {
                claim.last_id = ids::exact(args[at])?;
            } else {
                return Err(Error::quoting(
                    "ERR Unrecognized XCLAIM option '",
                    &option.to_text(),
                    "'",
                ));
            }
            at += 1;
        }
        Ok(claim)
    }
}

fn xclaim(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let claim = match Claim::parse(args, keys.now) {
        Ok(claim) => claim,
        // What is wrong with the key or the group comes first.
        Err(error) => {
            let groups = super::read(keys, args.key(1))?.map(Stream::groups);
            let has_group = groups.is_some_and(|groups| groups.contains_key(args.bytes(2)));
            return Err(if has_group { error } else { missing(args) });
        }
    };
    let is_replay = keys.is_replay();
    let now = claim.first_time.filter(|_| is_replay).unwrap_or(keys.now);
    let visited = visitor(args, now).visit(keys, |visit| {
        let is_possible = |time: &i64| is_replay || (0..=now).contains(time);
        visit.delivery_time = claim.time.filter(is_possible).unwrap_or(now);
        visit.activates = !is_replay || claim.just_id;
        visit.group.last_id = visit.group.last_id.max(claim.last_id);
        let claimed = claim.ids.iter().filter_map(|&id| {
            let Some(entry) = visit.entries.get(id) else {
                visit.drop_pending(id);
                return None;
            };
            let count = match visit.group.pending().get(&id) {
                Some(delivery) if is_idle(delivery, claim.min_idle, now) => delivery.count,
                None if claim.forces => 1,
                _ => return None,
            };
            visit.deliver(id, claim.count.unwrap_or(count.wrapping_add((!claim.just_id).into())));
            Some(entry)
        });
        reply_each(reply, claimed, |reply, entry| reply_claimed(reply, entry, claim.just_id));
    })?;
    visited.ok_or_else(|| missing(args))
}

fn xautoclaim(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    const BAD_COUNT: &str = "ERR COUNT must be > 0";
    let min_idle = number(args, 4, "min-idle-time", "XAUTOCLAIM")?.max(0);
    let (start, now) = (ids::start(args[5])?, keys.now);
    let (mut count, mut just_id, mut at) = (100, false, 6);
    while at < args.len() {
        if args[at].is("count") && at + 1 < args.len() {
            (count, at) = (args.at_least(at + 1, 1, BAD_COUNT)?, at + 2);
            if count > i64::MAX as usize / 16 {
                return Err(Error::new(BAD_COUNT));
            }
        } else if args[at].is("justid") {
            (just_id, at) = (true, at + 1);
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let visited = visitor(args, now).visit(keys, |visit| {
        let (mut claimed, mut gone) = (Vec::new(), Vec::new());
        let mut pending = visit.group.pending().range(start..);
        for (&id, delivery) in pending.by_ref().take(count * ATTEMPTS) {
            match visit.entries.get(id) {
                None => gone.push(id),
                Some(entry) if is_idle(delivery, min_idle, now) => {
                    claimed.push((entry, delivery.count))
                }
                Some(_) => {}
            }
            if claimed.len() + gone.len() == count {
                break;
            }
        }
        reply.array(3);
        reply_id(reply, pending.next().map_or(Id::ZERO, |(&id, _)| id));
        reply.array(claimed.len());
        for (entry, count) in claimed {
            visit.deliver(entry.id, count.wrapping_add((!just_id).into()));
            reply_claimed(reply, entry, just_id);
        }
        reply.array(gone.len());
        for id in gone {
            visit.drop_pending(id);
            reply_id(reply, id);
        }
    })?;
    visited.ok_or_else(|| missing(args))
}
