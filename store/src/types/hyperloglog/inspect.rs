//! Looking into a sketch, and testing the implementation, for `PFDEBUG` and `PFSELFTEST`.

use super::{CORRUPT, Growth, REGISTERS, Sketch, SketchMut, Union, dense, empty, estimate, sparse};
use crate::base::error::{Error, Result};

impl Sketch<'_> {
    pub(crate) fn encoding(self) -> &'static str {
        if self.is_dense() { "dense" } else { "sparse" }
    }

    /// The runs of a sparse sketch, in Valkey's notation.
    pub(crate) fn spell_runs(self) -> Result<String> {
        if self.is_dense() {
            return Err(Error::new("ERR HLL encoding is not sparse"));
        }
        sparse::spell_runs(self.body()).ok_or(CORRUPT)
    }

    /// The ranks of a dense sketch.
    pub(crate) fn registers(self) -> Vec<u8> {
        dense::groups(self.body()).flatten().collect()
    }
}

impl SketchMut<'_> {
    /// Returns whether the sketch was sparse.
    #[inline(never)]
    pub(crate) fn become_dense(&mut self) -> Result<bool> {
        let mut union = Union::new();
        union.include(Sketch(&self.0.text()?))?;
        if !union.has_dense_part {
            self.make_dense(&union)?;
        }
        Ok(!union.has_dense_part)
    }
}

/// Adds the same elements to both encodings and to a plain array. All must have the same
/// registers, and estimates within six standard errors.
#[inline(never)]
pub(crate) fn self_test() -> Result {
    const CHECKPOINTS: [u32; 5] = [1, 10, 100, 1000, 10_000];
    let (mut values, mut ranks) = ([empty(), empty()], vec![0; REGISTERS]);
    let mut growth = Growth::REPLAY;
    SketchMut(&mut values[1], &mut growth).become_dense()?;
    for count in 1..=CHECKPOINTS[CHECKPOINTS.len() - 1] {
        let element = count.to_le_bytes();
        let (index, rank) = estimate::draw(&element);
        ranks[index] = rank.max(ranks[index]);
        for value in &mut values {
            SketchMut(value, &mut growth).add(&element)?;
            if CHECKPOINTS.contains(&count) {
                check(Sketch::new(&value.text()?)?, &ranks, count)?;
            }
        }
    }
    Ok(())
}

fn check(sketch: Sketch, ranks: &[u8], count: u32) -> Result {
    let mut union = Union::new();
    union.include(sketch)?;
    let tolerance = (6.0 * 1.04 / (REGISTERS as f64).sqrt() * f64::from(count)).ceil() as u64;
    let fault = if union.ranks != ranks {
        "has wrong registers"
    } else if sketch.estimate()?.abs_diff(count.into()) > tolerance {
        "has a wrong estimate"
    } else {
        return Ok(());
    };
    Err(format!("TESTFAILED a {} sketch of {count} elements {fault}", sketch.encoding()).into())
}
