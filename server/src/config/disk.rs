//! The kinds of value that the settings for persistence take.

use std::path::PathBuf;

use pinion_store::rdb::Dialect;

use super::kind::{Invalid, Keyword, Kind};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fsync {
    Always,
    #[default]
    EverySec,
    No,
}

pub(super) const DIALECT: Keyword<Dialect> =
    Keyword(&[("redis", Dialect::Redis), ("valkey", Dialect::Valkey)]);

pub(super) const FSYNC: Keyword<Fsync> =
    Keyword(&[("always", Fsync::Always), ("everysec", Fsync::EverySec), ("no", Fsync::No)]);

#[derive(Clone, Debug, Default, Eq)]
pub struct SavePoints {
    /// Seconds since the last snapshot, and changes.
    pub points: Vec<(u64, u64)>,
    /// How many values have been read. The first is the default, and the second replaces it.
    values_read: usize,
}

impl PartialEq for SavePoints {
    fn eq(&self, other: &Self) -> bool {
        self.points == other.points
    }
}

/// As in Redis, the lines of a file add up.
pub(super) struct SaveLines;

impl Kind<SavePoints> for SaveLines {
    const SEVERAL_WORDS: bool = true;

    fn describe(&self) -> String {
        "pairs of seconds and changes".into()
    }

    fn set(&self, value: &mut SavePoints, text: &str) -> Result<(), Invalid> {
        let numbers: Option<Vec<u64>> =
            text.split_whitespace().map(|word| word.parse().ok()).collect();
        let invalid = || Invalid::new("Invalid save parameters");
        let numbers = numbers.ok_or_else(invalid)?;
        let (pairs, []) = numbers.as_chunks() else { return Err(invalid()) };
        if pairs.iter().any(|&[seconds, _]| seconds == 0) {
            return Err(invalid());
        }
        if pairs.is_empty() || value.values_read == 1 {
            value.points.clear();
        }
        value.points.extend(pairs.iter().map(|&[seconds, changes]| (seconds, changes)));
        value.values_read += 1;
        Ok(())
    }

    fn get(&self, value: &SavePoints) -> String {
        let pairs = value.points.iter().map(|(seconds, changes)| format!("{seconds} {changes}"));
        Vec::from_iter(pairs).join(" ")
    }
}

/// A directory, or with `false` a name within one.
pub(super) struct DataPath(pub bool);

impl Kind<PathBuf> for DataPath {
    fn describe(&self) -> String {
        if self.0 { "a path" } else { "a name without a slash" }.into()
    }

    fn set(&self, value: &mut PathBuf, text: &str) -> Result<(), Invalid> {
        let is_name = !text.contains('/') && ![".", ".."].contains(&text);
        if text.is_empty() || text.contains('\0') || !(self.0 || is_name) {
            return Err(Invalid::new(format!("argument must be {}", self.describe())));
        }
        *value = text.into();
        Ok(())
    }

    fn get(&self, value: &PathBuf) -> String {
        value.display().to_string()
    }
}

impl super::Config {
    /// Whether every write is synced before its reply.
    #[inline]
    pub(crate) fn syncs_always(&self) -> bool {
        self.appendonly && self.appendfsync == Fsync::Always
    }
}
