//! `SLOWLOG`, `LATENCY`, `MONITOR` and `CLIENT PAUSE`.

use hdrhistogram::Histogram;
use pinion_protocol::Reply;
use pinion_store::Keyspace;
use pinion_store::spec::{Args, Error, Flags, Result};

use super::Handler::{Global, Local};
use super::client::switch;
use super::docs::{HELP_SUMMARY, help, misused};
use super::server::server;
use super::session::is_in_transaction;
use super::{ADMIN, ANY_TIME, FollowUp, Session, SessionCommand, TABLE, integer_entry};
use crate::base::host::{MICROSECOND, MILLISECOND};
use crate::shared::{Pause, Summary};

const SLOWLOG: Flags = ANY_TIME.and(Flags::ADMIN);

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("slowlog", -2, Flags::NONE, Local(help)).doc("", "Inspects the log of slow commands."),
    server("slowlog|get", -2, SLOWLOG, Global(slowlog_get))
        .doc("[count]", "Lists the latest slow commands: 10, or count, or all for -1."),
    server("slowlog|len", 2, SLOWLOG, Global(slowlog_len)).doc("", "Counts the log's entries."),
    server("slowlog|reset", 2, SLOWLOG, Global(slowlog_reset)).doc("", "Empties the log."),
    server("slowlog|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
    server("latency", -2, Flags::NONE, Local(help)).doc("", "Reports how long commands take."),
    server("latency|histogram", -2, ADMIN, Global(histogram))
        .doc("[command [command ...]]", "Counts calls by running time, in doubling steps."),
    server("latency|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
    server("monitor", 1, ADMIN, Local(monitor))
        .doc("", "Streams the commands of all clients to this one."),
];

fn slowlog_get(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let count = match *args.rest(2) {
        [] => 10,
        [count] if count.to_i64() == Some(-1) => usize::MAX,
        [_] => args.at_least(2, 0, "ERR count should be greater than or equal to -1")?,
        _ => return Err(misused(args, "SLOWLOG")),
    };
    session.shared.slow_log.write_newest(count, reply);
    Ok(())
}

fn slowlog_len(session: &mut Session, _: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    reply.integer(session.shared.slow_log.len() as i64);
    Ok(())
}

fn slowlog_reset(session: &mut Session, _: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    session.shared.slow_log.truncate(0);
    reply.ok();
    Ok(())
}

fn histogram(session: &mut Session, _: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    let mut wanted = vec![args.len() == 2; TABLE.all.len()];
    for command in args.rest(2).iter().filter_map(|name| TABLE.by_full_name(name.bytes())) {
        for &index in command.subcommands.iter().chain([&command.index]) {
            wanted[usize::from(index)] = true;
        }
    }
    let (map, mut len) = (reply.defer(), 0);
    for summary in Summary::all(session.shared) {
        if wanted[usize::from(summary.command.index)]
            && let Some(latencies) = summary.latencies(session.shared)
        {
            reply.bulk(summary.command.spec.name.as_bytes());
            reply.map(2);
            integer_entry(reply, "calls", summary.calls as i64);
            reply.bulk(b"histogram_usec");
            write_buckets(&latencies, summary.calls, reply);
            len += 1;
        }
    }
    reply.finish_map(map, len);
    Ok(())
}

/// Cumulative counts, scaled from the samples so that they end at `calls`.
fn write_buckets(latencies: &Histogram<u64>, calls: u64, reply: &mut Reply) {
    let (map, mut len, mut before) = (reply.defer(), 0, 0);
    for micros in (0..=latencies.high().ilog2() - MICROSECOND.ilog2()).map(|power| 1 << power) {
        let samples = u128::from(latencies.count_between(0, micros * MICROSECOND));
        let count = samples * u128::from(calls) / u128::from(latencies.len().max(1));
        if std::mem::replace(&mut before, count) < count {
            reply.integer(micros as i64);
            reply.integer(count as i64);
            len += 1;
        }
    }
    reply.finish_map(map, len);
}

fn monitor(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    if is_in_transaction(reply) {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    session.follow_ups.push(FollowUp::Monitor(session.info.channel));
    reply.ok();
    Ok(())
}

pub(super) fn pause(
    session: &mut Session,
    _: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let holds_all = match *args.rest(3) {
        [] => true,
        [mode] => switch(mode, "all", "write")
            .map_err(|_| Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL"))?,
        _ => return Err(misused(args, "CLIENT")),
    };
    let millis = match args[2].to_i64() {
        None => return Err(Error::new("ERR timeout is not an integer or out of range")),
        Some(..0) => return Err(Error::new("ERR timeout is negative")),
        Some(millis) if millis.checked_add(session.unix_micros() / 1000).is_none() => {
            return Err(Error::new("ERR timeout is out of range"));
        }
        Some(millis) => millis as u64,
    };
    let now = session.host.now();
    let mut pause =
        Pause { until: now.saturating_add(millis.saturating_mul(MILLISECOND)), holds_all };
    session.shared.change_controls(|controls| {
        // A pause can only grow longer and stricter.
        if let Some(running) = controls.pause.filter(|running| running.until > now) {
            pause.until = pause.until.max(running.until);
            pause.holds_all |= running.holds_all;
        }
        controls.pause = Some(pause);
    });
    reply.ok();
    Ok(())
}

pub(super) fn unpause(
    session: &mut Session,
    _: &mut Keyspace,
    _: Args,
    reply: &mut Reply,
) -> Result {
    session.shared.change_controls(|controls| controls.pause = None);
    reply.ok();
    Ok(())
}
