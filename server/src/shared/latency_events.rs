//! What has taken `latency-monitor-threshold` or longer, for `LATENCY`. Only such an event takes the lock.

use std::collections::{BTreeMap, VecDeque};

/// As many as Redis keeps.
const MAX_SAMPLES: usize = 160;

#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) unix_seconds: i64,
    pub(crate) millis: i64,
}

/// The events of one kind. It has at least one.
#[derive(Default)]
pub(crate) struct Series {
    /// The longest of each second, oldest first.
    pub(crate) samples: VecDeque<Sample>,
    /// These three also cover what `samples` has dropped.
    pub(crate) longest: i64,
    pub(crate) sum: i64,
    pub(crate) count: i64,
}

#[derive(Default)]
pub(crate) struct LatencyEvents(pub(crate) BTreeMap<&'static str, Series>);

impl LatencyEvents {
    pub(crate) fn add(&mut self, kind: &'static str, sample: Sample) {
        let series = self.0.entry(kind).or_default();
        series.longest = series.longest.max(sample.millis);
        (series.sum, series.count) = (series.sum + sample.millis, series.count + 1);
        match series.samples.back_mut() {
            Some(last) if last.unix_seconds == sample.unix_seconds => {
                last.millis = last.millis.max(sample.millis)
            }
            _ => series.samples.push_back(sample),
        }
        if series.samples.len() > MAX_SAMPLES {
            series.samples.pop_front();
        }
    }

    pub(crate) fn get(&self, kind: &[u8]) -> Option<&Series> {
        self.0.get(str::from_utf8(kind).ok()?)
    }
}
