//! Parsers for option values that several subcommands share.

use std::ops::RangeInclusive;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;

use crate::Result;

const LONGEST_SECONDS: f64 = 1e7;

pub fn seconds(text: &str) -> Result<Duration> {
    match text.parse() {
        Ok(seconds) if (0.001..=LONGEST_SECONDS).contains(&seconds) => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => Err(format!("expected a number of seconds from 0.001 to {LONGEST_SECONDS}")),
    }
}

pub fn within(range: RangeInclusive<u64>) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(range)
}
