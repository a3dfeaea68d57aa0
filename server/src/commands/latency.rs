//! The subcommands of `LATENCY` that report on the events over `latency-monitor-threshold`.

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Error, Flags, Result};

use super::Handler::Local;
use super::server::server;
use super::{ADMIN, Session, SessionCommand};
use crate::base::lock;
use crate::shared::latency_events::Series;

const REPORT: Flags = ADMIN.and(Flags::AFTER_PIPELINE);
const GRAPH_WIDTH: i64 = 60;

pub(super) const COMMANDS: &[SessionCommand] = &[
    server("latency|latest", 2, REPORT, Local(latest))
        .doc("", "Gives the latest and the longest time of each kind of event."),
    server("latency|history", 3, REPORT, Local(history))
        .doc("event", "Lists the times of one kind of event: the longest of each second."),
    server("latency|graph", 3, REPORT, Local(graph)).doc("event", "Draws those times as bars."),
    server("latency|doctor", 2, REPORT, Local(doctor)).doc("", "Sums the events up in words."),
    server("latency|reset", -2, REPORT, Local(reset))
        .doc("[event [event ...]]", "Forgets some kinds of event, or all."),
];

fn latest(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    let events = &lock(&session.shared.latency_events).0;
    reply.array(events.len());
    for (kind, Series { samples, longest, sum, count }) in events {
        let last = samples.back().expect("a series is never empty");
        reply.array(6);
        reply.bulk(kind.as_bytes());
        for number in [last.unix_seconds, last.millis, *longest, *sum, *count] {
            reply.integer(number);
        }
    }
    Ok(())
}

fn history(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let events = lock(&session.shared.latency_events);
    let samples = events.get(args.bytes(2)).map(|series| &series.samples);
    reply.array(samples.map_or(0, |samples| samples.len()));
    for sample in samples.into_iter().flatten() {
        reply.array(2);
        reply.integer(sample.unix_seconds);
        reply.integer(sample.millis);
    }
    Ok(())
}

fn graph(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let (events, kind) = (lock(&session.shared.latency_events), args.bytes(2));
    let missing = || Error::quoting("ERR No samples available for event '", kind, "'");
    let Series { samples, longest, .. } = events.get(kind).ok_or_else(missing)?;
    let times = || samples.iter().map(|sample| sample.millis);
    let (high, low) = (times().max().unwrap_or(0), times().min().unwrap_or(0));
    let mut text = format!(
        "{} - high {high} ms, low {low} ms (all time high {longest} ms)\n",
        kind.escape_ascii()
    );
    for sample in samples {
        let age = session.unix_micros() / 1_000_000 - sample.unix_seconds;
        let bar = "#".repeat((sample.millis * GRAPH_WIDTH / high.max(1)) as usize);
        text += &format!("{age:>6} s ago {:>6} ms {bar}\n", sample.millis);
    }
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn doctor(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    let events = &lock(&session.shared.latency_events).0;
    let describe = |(kind, Series { longest, sum, count, .. }): (_, &Series)| {
        format!("* {kind}: {count} events, {} ms on average, at most {longest} ms.\n", sum / count)
    };
    let mut text = String::from_iter(events.iter().map(describe));
    text += match session.config.latency_monitor_threshold {
        _ if !events.is_empty() => "SLOWLOG GET names the slow commands.\n",
        0 => "No events are recorded while latency-monitor-threshold is 0.\n",
        _ => "No command has run for latency-monitor-threshold or longer.\n",
    };
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn reset(session: &mut Session, args: Args, reply: &mut Reply) -> Result {
    let (events, named) = (&mut lock(&session.shared.latency_events).0, args.rest(2));
    let before = events.len();
    events.retain(|kind, _| !named.is_empty() && !named.iter().any(|name| name.is(kind)));
    reply.integer((before - events.len()) as i64);
    Ok(())
}
