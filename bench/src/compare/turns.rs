//! Samples that are taken in turn, so that a drift in the machine's speed reaches every row.

use std::env;
use std::time::Duration;

use super::Args;
use super::cases::{Case, Link, Suite};
use super::contender::Contender;
use super::placement::Placement;
use super::server::Server;
use super::summary::{CaseSummary, Sample, ServerSummary};
use crate::report::grouped;
use crate::workload::{Answer, Dataset, GET_FILLER};
use crate::{Result, null_server};

/// What all cases of a run have in common.
pub struct Plan<'a> {
    pub args: &'a Args,
    pub placement: &'a Placement,
    pub repeats: usize,
    pub duration: Duration,
}

impl Plan<'_> {
    /// Has `sample` measure each of the named rows, by its position, once in every repeat.
    pub fn take_turns(
        &self,
        case: &str,
        rows: &[String],
        mut sample: impl FnMut(usize) -> Result<Sample>,
    ) -> Result<Vec<ServerSummary>> {
        let repeats = self.repeats;
        let mut samples: Vec<_> = rows.iter().map(|_| Vec::new()).collect();
        for repeat in 1..=repeats {
            // Each repeat begins with another row, so that none is always first.
            for turn in 0..rows.len() {
                let index = (repeat - 1 + turn) % rows.len();
                let sample = sample(index)?;
                eprintln!(
                    "{case} {repeat}/{repeats} {}: {} requests/s, {} ns of CPU each",
                    rows[index],
                    grouped(sample.requests_per_second),
                    grouped(sample.cpu_ns_per_request),
                );
                samples[index].push(sample);
            }
        }
        let rows = rows.iter().zip(samples);
        Ok(rows.map(|(name, samples)| ServerSummary::new(name, samples)).collect())
    }

    pub fn sample(&self, contender: &mut Contender, case: &Case) -> Result<Sample> {
        contender.attempt(|contender| contender.sample(case, self.duration))
    }

    /// Runs one case on all contenders, and in the strings suite on a null server too.
    pub fn compare(
        &self,
        contenders: &mut [Contender],
        case: &Case,
        dataset: Dataset,
    ) -> Result<CaseSummary> {
        let has_limit = case.suite() == Suite::Strings && !self.args.quick;
        let mut null = has_limit.then(|| self.start_null_server(case, dataset)).transpose()?;
        let reads = case.command.answer == Answer::ValueOrNull;
        let unchecked = Case { command: if reads { &GET_FILLER } else { case.command }, ..*case };
        let mut rows = Vec::from_iter(contenders.iter_mut().map(|contender| (contender, case)));
        rows.extend(null.as_mut().map(|null| (null, &unchecked)));
        let names = Vec::from_iter(rows.iter().map(|(row, _)| row.server.name.clone()));
        let mut servers = self.take_turns(case.name, &names, |index| {
            let (contender, case) = &mut rows[index];
            self.sample(contender, case)
        })?;
        let limit = if has_limit { servers.pop() } else { None };
        Ok(CaseSummary::new(case, dataset, servers).with_limit(limit))
    }

    fn start_null_server(&self, case: &Case, dataset: Dataset) -> Result<Contender> {
        let own = env::current_exe().map_err(|error| format!("cannot find itself: {error}"))?;
        let options = [
            null_server::SUBCOMMAND.to_owned(),
            format!("--command={}", case.command.name),
            format!("--key-size={}", dataset.key_size),
            format!("--value-size={}", dataset.value_size),
        ];
        let server = Server::start("null server", &own, &options, &self.placement.server_cpus)?;
        Contender::connect(server, Link::USUAL, dataset, self.placement)
    }
}
