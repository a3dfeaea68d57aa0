//! Formatting and output that the subcommands share.

use std::io::{self, Write};

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::Result;

/// A thread that is busy for more than this share of its time has nothing left to give.
pub const SATURATED: f64 = 0.95;

/// Latencies in microseconds.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    pub fn of(nanoseconds: &Histogram<u64>) -> Self {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| nanoseconds.value_at_quantile(quantile) as f64 / 1e3);
        Self { mean: nanoseconds.mean() / 1e3, p50, p90, p99, p999, max }
    }
}

/// A key that is always `null` in a JSON report. It stays for the programs that look it up.
#[derive(Serialize)]
pub struct Null;

/// Rounds to a whole number and separates the thousands.
pub fn grouped(number: f64) -> String {
    let mut text = format!("{number:.0}");
    for at in (1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(at, ',');
    }
    text
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

pub fn json(report: &impl Serialize) -> Result<String> {
    let text = serde_json::to_string_pretty(report);
    text.map(|text| text + "\n").map_err(|error| format!("cannot encode the report: {error}"))
}

pub fn warn_of_debug_build() {
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with --release");
    }
}

/// Unlike `print!`, does not panic on a closed pipe.
pub fn print(text: &str) -> Result<()> {
    io::stdout().write_all(text.as_bytes()).map_err(|error| format!("cannot print: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_are_separated() {
        let texts = [0.0, 999.4, 999.6, 123_456.0, 1_234_567.0].map(grouped);
        assert_eq!(texts, ["0", "999", "1,000", "123,456", "1,234,567"]);
    }
}
