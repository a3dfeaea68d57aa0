//! `pinion-bench protocol`: RESP beside RESPB in the server's request decoder, with no I/O.

mod measure;
mod workloads;

use std::fmt;
use std::path::PathBuf;

use pinion_protocol::RequestDecoder;
use serde::Serialize;

use self::measure::{Measurement, measure};
use self::workloads::{Shape, Workload};
use crate::Result;
use crate::options::within;
use crate::report::{self, grouped};

/// Compare RESP with RESPB by decode speed, wire bytes and allocations
///
/// The same commands are encoded in both protocols and read from memory by the server's own
/// request decoder, and every argument's length or value is consumed. A built-in workload takes
/// 10 MB in RESP. Speed is that of the fastest pass, by the thread's CPU clock. Allocations are
/// counted over all timed passes, which follow one untimed pass.
#[derive(clap::Args)]
pub struct Args {
    /// Built-in workload; may be repeated
    #[arg(short, long, value_name = "NAME", value_delimiter = ',')]
    #[arg(default_value = "small,medium,large,mixed")]
    workload: Vec<Shape>,
    /// File of RESP, inline or RESPB commands, in place of the built-in workloads
    #[arg(short, long, value_name = "PATH", conflicts_with = "workload")]
    file: Option<PathBuf>,
    /// Timed passes over each workload in each protocol
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = within(1..=1_000_000))]
    passes: usize,
    /// Print the report as JSON, with the mean speed too
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    report::warn_of_debug_build();
    let compare = |workload| Comparison::of(workload, args.passes);
    let workloads = match &args.file {
        Some(path) => vec![compare(Workload::read(path)?)?],
        None => {
            let generated = args.workload.iter().copied().map(Workload::generate);
            generated.map(compare).collect::<Result<_>>()?
        }
    };
    let summary = Summary { passes: args.passes, workloads };
    report::print(&if args.json { report::json(&summary)? } else { summary.to_string() })
}

#[derive(Serialize)]
struct Comparison {
    name: String,
    commands: usize,
    resp: Measurement,
    respb: Measurement,
    /// RESPB's speed over RESP's.
    speedup: f64,
    /// The share of RESP's bytes that RESPB does without.
    bytes_saved: f64,
}

impl Comparison {
    fn of(workload: Workload, passes: usize) -> Result<Self> {
        let resp = measure(RequestDecoder::resp(), &workload.resp, passes)?;
        let respb = measure(RequestDecoder::respb(), &workload.respb, passes)?;
        Ok(Self {
            name: workload.name,
            commands: workload.commands,
            speedup: respb.commands_per_second / resp.commands_per_second,
            bytes_saved: 1.0 - respb.bytes as f64 / resp.bytes as f64,
            resp,
            respb,
        })
    }
}

#[derive(Serialize)]
struct Summary {
    passes: usize,
    workloads: Vec<Comparison>,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Best of {} passes, by CPU time.", self.passes)?;
        for Comparison { name, commands, resp, respb, speedup, bytes_saved } in &self.workloads {
            writeln!(f, "\n{name}: {} commands", grouped(*commands as f64))?;
            writeln!(f, "            commands/s  ns/command     wire bytes  allocations")?;
            for (protocol, measured) in [("RESP", resp), ("RESPB", respb)] {
                writeln!(
                    f,
                    "  {protocol:5}  {:>13}  {:>10.1}  {:>13}  {:>11}",
                    grouped(measured.commands_per_second),
                    1e9 / measured.commands_per_second,
                    grouped(measured.bytes as f64),
                    grouped(measured.allocations as f64),
                )?;
            }
            let percent = bytes_saved.abs() * 100.0;
            let side = if *bytes_saved < 0.0 { "more" } else { "fewer" };
            writeln!(f, "  RESPB: {speedup:.2} times the speed, {percent:.1}% {side} bytes")?;
        }
        Ok(())
    }
}
