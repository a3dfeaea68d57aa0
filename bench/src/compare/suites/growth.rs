//! How long growing holds a shard up, and what a request costs with ten times the keys.

use std::fmt;

use pinion_protocol::Value;
use pinion_protocol::client::Channel;
use serde::Serialize;

use crate::Result;
use crate::compare::cases::{Case, Link, Suite};
use crate::compare::contender::{Contender, REPLY_TIMEOUT};
use crate::compare::pair::PairSummary;
use crate::compare::server::Server;
use crate::compare::start_pinion;
use crate::compare::turns::Plan;
use crate::report::{Null, grouped};
use crate::workload::{Dataset, GET, SET};

const TURN_FIELD: &str = "longest_turn_cpu_usec";
/// The pipeline depth, of the fill as well, since a turn's length depends on how much is waiting.
const DEPTH: usize = 30;

#[derive(Serialize)]
pub struct GrowthSummary {
    #[serde(flatten)]
    dataset: Dataset,
    /// The most CPU time that one turn of a shard's loop took during the fill.
    longest_turn_cpu_us: u64,
    ceiling_us: Null,
    get: PairSummary,
}

pub fn run(plan: &Plan) -> Result<GrowthSummary> {
    let dataset = Suite::Growth.dataset(plan.args.keys)?;
    let start = |keys: u64| {
        let name = format!("{} keys", grouped(keys as f64));
        let server = start_pinion(&name, plan.args, &[], plan.placement)?;
        Contender::connect(server, Link::USUAL, Dataset { keys, ..dataset }, plan.placement)
    };
    let mut large = start(dataset.keys)?;
    let longest_turn_cpu_us = large.attempt(fill_tracked)?;
    let mut small = start(plan.args.keys)?;
    small.attempt(|small| small.scatter(&SET))?;

    let mut contenders = [large, small];
    let names = contenders.each_ref().map(|contender| contender.server.name.clone());
    let case = Case::load(&GET, DEPTH);
    let name = Suite::Growth.name();
    let rows = plan.take_turns(name, &names, |row| plan.sample(&mut contenders[row], &case))?;
    let title = "GET at depth 30 with ten times the keys";
    let rows = [rows[0].clone(), rows[1].clone()];
    Ok(GrowthSummary {
        dataset,
        longest_turn_cpu_us,
        ceiling_us: Null,
        get: PairSummary::new(name, title, 1.0, rows),
    })
}

/// Fills the server, and returns its longest turn meanwhile.
fn fill_tracked(contender: &mut Contender) -> Result<u64> {
    let timer = TurnTimer::start(&contender.server)?;
    contender.scatter(&SET)?;
    timer.stop()
}

/// The most CPU time, in microseconds, that a turn of any shard takes while `work` runs.
pub fn longest_turn_during(server: &Server, work: impl FnOnce() -> Result<()>) -> Result<u64> {
    let timer = TurnTimer::start(server)?;
    work()?;
    timer.stop()
}

struct TurnTimer(Channel);

impl TurnTimer {
    fn start(server: &Server) -> Result<Self> {
        let mut timer = Self(server.channel(REPLY_TIMEOUT)?);
        timer.call("CONFIG SET latency-turn-tracking yes")?;
        // A missing field is better found before the work.
        longest_turn(&timer.call("INFO shards")?)?;
        timer.call("CONFIG RESETSTAT")?;
        Ok(timer)
    }

    fn stop(mut self) -> Result<u64> {
        let longest = longest_turn(&self.call("INFO shards")?)?;
        self.call("CONFIG SET latency-turn-tracking no")?;
        Ok(longest)
    }

    fn call(&mut self, command: &str) -> Result<String> {
        call(&mut self.0, &[command])
            .map_err(|problem| format!("this suite needs a server that times its turns; {problem}"))
    }
}

/// Pipelines commands whose words are separated by spaces. Returns the last reply if it is a string.
pub fn call(channel: &mut Channel, commands: &[impl AsRef<str>]) -> Result<String> {
    let words = Vec::from_iter(commands.iter().map(|it| Vec::from_iter(it.as_ref().split(' '))));
    let (replies, mut text) =
        (channel.pipeline(&words).map_err(|it| it.to_string())?, String::new());
    for (command, reply) in commands.iter().zip(replies) {
        text = match reply {
            Value::Error(message) => {
                return Err(format!("{:.60}: {}", command.as_ref(), message.escape_ascii()));
            }
            Value::Bulk(text) => String::from_utf8_lossy(&text).into_owned(),
            _ => String::new(),
        };
    }
    Ok(text)
}

fn longest_turn(info: &str) -> Result<u64> {
    let fields = info.lines().filter(|line| line.starts_with("shard"));
    let fields = fields.flat_map(|line| line.split([':', ',']));
    let turns = fields.filter_map(|field| field.strip_prefix(TURN_FIELD)?.strip_prefix('='));
    let longest = turns.filter_map(|turn| turn.parse().ok()).max();
    longest.ok_or(format!("this suite needs {TURN_FIELD} in INFO shards"))
}

impl fmt::Display for GrowthSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (keys, size) = (grouped(self.dataset.keys as f64), self.dataset.value_size);
        writeln!(f, "Suite growth: from empty to {keys} keys, {size}-byte values, depth {DEPTH}.")?;
        let turn = self.longest_turn_cpu_us;
        write!(f, "  Longest turn of a shard: {} us of CPU", grouped(turn as f64))?;
        write!(f, "\n\n{}", self.get)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_turn_is_that_of_the_worst_shard() {
        let info = "# Shards\r\nshard0:cpu=0,longest_turn_cpu_usec=90\r\n\
                    shard1:longest_turn_cpu_usec=700,keys=9000\r\n";
        assert_eq!(longest_turn(info), Ok(700));
        assert!(longest_turn("shard0:cpu=0,keys=1\r\n").unwrap_err().contains(TURN_FIELD));
    }
}
