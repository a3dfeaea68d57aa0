//! The value of `client-output-buffer-limit`.

use std::fmt;

use super::kind::{Invalid, Kind, parse_size};

/// How many bytes of replies may wait for one connection. 0 means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: usize,
    /// May be exceeded for `soft_seconds`.
    pub soft: usize,
    pub soft_seconds: u64,
}

/// The limit for each class of connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    /// Has no effect. Clients expect to find it in `CONFIG GET`.
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl OutputLimit {
    fn parse(hard: &str, soft: &str, seconds: &str) -> Option<Self> {
        Some(Self {
            hard: parse_size(hard)?.try_into().ok()?,
            soft: parse_size(soft)?.try_into().ok()?,
            // Bounded so that adding it to a clock cannot overflow.
            soft_seconds: seconds.parse::<i32>().ok()?.try_into().ok()?,
        })
    }
}

impl fmt::Display for OutputLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.hard, self.soft, self.soft_seconds)
    }
}

/// Changes the classes that it names and leaves the others.
pub(super) struct LimitsByClass;

impl Kind<OutputLimits> for LimitsByClass {
    const SEVERAL_WORDS: bool = true;

    fn describe(&self) -> String {
        "groups of class (normal, replica, pubsub), hard size, soft size and seconds".to_owned()
    }

    fn set(&self, value: &mut OutputLimits, text: &str) -> Result<(), Invalid> {
        let invalid = |what: &str| {
            Invalid::new(format!("{what} in buffer limit configuration."))
                .hint(format!("expected {}", self.describe()))
        };
        let words: Vec<&str> = text.split_whitespace().collect();
        let (groups, []) = words.as_chunks() else {
            return Err(invalid("Wrong number of arguments"));
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut value.normal,
                "replica" | "slave" => &mut value.replica,
                "pubsub" => &mut value.pubsub,
                _ => {
                    let classes = ["normal", "replica", "pubsub"];
                    return Err(invalid("Invalid client class specified").suggest(class, classes));
                }
            };
            *limit = OutputLimit::parse(hard, soft, seconds)
                .ok_or_else(|| invalid("Error in hard, soft or soft_seconds setting"))?;
        }
        Ok(())
    }

    fn get(&self, value: &OutputLimits) -> String {
        format!("normal {} slave {} pubsub {}", value.normal, value.replica, value.pubsub)
    }
}

impl super::Config {
    /// The most bytes that may wait to be sent to an ordinary client.
    #[inline]
    pub(crate) fn output_allowance(&self) -> usize {
        match self.client_output_buffer_limit.normal.hard {
            0 => usize::MAX,
            limit => limit,
        }
    }
}
