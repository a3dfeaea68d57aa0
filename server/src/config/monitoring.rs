//! The kinds of value that only the settings for monitoring have.

use std::net::IpAddr;

use super::kind::{Integer, Invalid, Kind};

/// Microseconds, or -1 for never.
pub(super) struct Threshold;

impl Kind<i64> for Threshold {
    fn describe(&self) -> String {
        "-1 or more".into()
    }

    fn set(&self, value: &mut i64, text: &str) -> Result<(), Invalid> {
        match text.parse() {
            Ok(-1) => *value = -1,
            Ok(..-1_i64) => {
                let reason = format!("argument must be between -1 and {} inclusive", i64::MAX);
                return Err(Invalid::new(reason));
            }
            _ => Integer(0, i64::MAX as u64).set(value, text)?,
        }
        Ok(())
    }

    fn get(&self, value: &i64) -> String {
        value.to_string()
    }
}

pub(super) struct OneAddress;

impl Kind<Option<IpAddr>> for OneAddress {
    fn describe(&self) -> String {
        "an IP address".into()
    }

    fn set(&self, value: &mut Option<IpAddr>, text: &str) -> Result<(), Invalid> {
        let invalid = |_| Invalid::new(format!("{text:?} is not an IP address"));
        *value = Some(text.parse().map_err(invalid)?);
        Ok(())
    }

    fn get(&self, value: &Option<IpAddr>) -> String {
        value.map(|address| address.to_string()).unwrap_or_default()
    }
}
