//! What a client that listens to expiry events costs a write that causes none.

use pinion_protocol::Value;
use pinion_protocol::client::Channel;

use super::report::{PlacementSummary, RowSummary};
use super::{Row, row};
use crate::Result;
use crate::compare::cases::Link;
use crate::compare::contender::{Contender, REPLY_TIMEOUT};
use crate::compare::placement::Placement;
use crate::compare::server::Server;
use crate::compare::start_sharded;
use crate::compare::turns::Plan;
use crate::units::{INCR, ZERO_COUNTER};
use crate::workload::Dataset;

const SHARDS: usize = 8;
const EVENTS: &str = "__keyevent@0__:expired";
const PROBE: &str = "probe";

pub const ROWS: &[Row] =
    &[row("cross-listener-1", &[INCR], 1), row("cross-listener-10", &[INCR], 10)];

/// The server without a listener comes first, so a row's multiple is what listening costs.
pub fn compare(plan: &Plan, rows: &[&Row], dataset: Dataset) -> Result<PlacementSummary> {
    let placement = Placement::on_one_core(SHARDS)?;
    let start = |name| {
        let server = start_sharded(name, plan.args, SHARDS, &[], &placement)?;
        let mut contender = Contender::connect(server, Link::USUAL, dataset, &placement)?;
        contender.attempt(|contender| contender.store(&ZERO_COUNTER, 0..dataset.keys))?;
        Result::Ok(contender)
    };
    let mut contenders = [start("no listener")?, start("a listener")?];
    let mut listener = contenders[1].attempt(|contender| listen(&contender.server))?;
    let rows = rows.iter().map(|row| Ok(RowSummary::new(row, row.measure(plan, &mut contenders)?)));
    let rows = Result::from_iter(rows)?;
    contenders[1].attempt(|contender| prove_listening(&contender.server, &mut listener))?;
    Ok(PlacementSummary::new(placement, rows))
}

fn listen(server: &Server) -> Result<Channel> {
    let mut channel = server.channel(REPLY_TIMEOUT)?;
    call(&mut channel, &["CONFIG", "SET", "notify-keyspace-events", "Ex"])?;
    call(&mut channel, &["SUBSCRIBE", EVENTS])?;
    Ok(channel)
}

/// Lets a key expire, which must be the first thing that the listener hears.
fn prove_listening(server: &Server, listener: &mut Channel) -> Result<()> {
    call(&mut server.channel(REPLY_TIMEOUT)?, &["SET", PROBE, "", "PX", "1"])?;
    let message = ["message", EVENTS, PROBE].map(|text| Value::Bulk(text.into()));
    match listener.next_push(Some(REPLY_TIMEOUT)).map_err(|error| error.to_string())? {
        Some(Value::Push(heard)) if heard == message => Ok(()),
        heard => Err(format!("a key expired, and the listener heard {heard:?}")),
    }
}

fn call(channel: &mut Channel, command: &[&str]) -> Result<()> {
    match channel.call(command).map_err(|error| error.to_string())? {
        Value::Error(message) => Err(format!("{}: {}", command.join(" "), message.escape_ascii())),
        _ => Ok(()),
    }
}
