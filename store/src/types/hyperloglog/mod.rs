//! HyperLogLog sketches, as the strings that Redis reads and writes.
//!
//! | Bytes    | Contents                                                                |
//! |----------|-------------------------------------------------------------------------|
//! | 0 to 3   | `HYLL`                                                                  |
//! | 4        | 0 if [`dense`], 1 if [`sparse`]                                         |
//! | 8 to 15  | the last estimate, little-endian; the top bit says that it is outdated  |
//! | the rest | 16,384 registers, each the highest rank among the elements that it drew |
//!
//! A client can store any string, so nothing here trusts one.

mod dense;
mod estimate;
mod growth;
mod inspect;
mod sparse;

pub(crate) use growth::Growth;
pub(crate) use inspect::self_test;

use crate::base::error::{Error, Result};
use crate::types::value::Value;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const ESTIMATE_AT: usize = 8;
const OUTDATED: u8 = 0x80;
const HEADER_LEN: usize = 16;
const INDEX_BITS: usize = 14;
const REGISTERS: usize = 1 << INDEX_BITS;

const NO_SKETCH: Error = Error::new("WRONGTYPE Key is not a valid HyperLogLog string value.");
const CORRUPT: Error = Error::new("INVALIDOBJ Corrupted HLL object detected");

/// A string whose header has been checked.
#[derive(Clone, Copy)]
pub(crate) struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Result<Self> {
        let valid = bytes.len() >= HEADER_LEN
            && bytes.starts_with(MAGIC)
            && match bytes[ENCODING_AT] {
                DENSE => bytes.len() == HEADER_LEN + dense::LEN,
                encoding => encoding == SPARSE,
            };
        if valid { Ok(Self(bytes)) } else { Err(NO_SKETCH) }
    }

    fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    fn body(self) -> &'a [u8] {
        &self.0[HEADER_LEN..]
    }

    fn remembered_estimate(self) -> Option<i64> {
        let estimate = i64::from_le_bytes(*self.0[ESTIMATE_AT..].first_chunk()?);
        (estimate >= 0).then_some(estimate)
    }

    fn estimate(self) -> Result<i64> {
        let mut histogram = estimate::Histogram::default();
        if self.is_dense() {
            dense::groups(self.body()).for_each(|ranks| histogram.add_group(ranks));
        } else {
            sparse::for_each_run(self.body(), |registers, rank| {
                histogram.add(rank, registers.len())
            })?;
        }
        Ok(histogram.estimate())
    }
}

/// The estimate of a sketch, which remembers it until its next change.
pub(crate) fn count(value: &mut Value) -> Result<i64> {
    let text = value.text()?;
    let sketch = Sketch::new(&text)?;
    if let Some(estimate) = sketch.remembered_estimate() {
        return Ok(estimate);
    }
    let estimate = sketch.estimate()?;
    value.text_mut(0)?[ESTIMATE_AT..HEADER_LEN].copy_from_slice(&estimate.to_le_bytes());
    Ok(estimate)
}

/// A sketch of no elements.
pub(crate) fn empty() -> Value {
    let mut bytes = [0; HEADER_LEN + sparse::EMPTY.len()];
    bytes[..MAGIC.len()].copy_from_slice(MAGIC);
    (bytes[ENCODING_AT], bytes[HEADER_LEN - 1]) = (SPARSE, OUTDATED);
    bytes[HEADER_LEN..].copy_from_slice(&sparse::EMPTY);
    Value::string(&bytes)
}

/// A value that holds a sketch, for changing it.
pub(crate) struct SketchMut<'a>(&'a mut Value, &'a mut Growth);

impl<'a> SketchMut<'a> {
    #[inline]
    pub(crate) fn new(value: &'a mut Value, growth: &'a mut Growth) -> Result<Self> {
        Sketch::new(&value.text()?)?;
        Ok(Self(value, growth))
    }

    /// Returns whether a register rose.
    #[inline]
    pub(crate) fn add(&mut self, element: &[u8]) -> Result<bool> {
        let (index, rank) = estimate::draw(element);
        let rose = self.raise(index, rank, &mut sparse::Cursor::default())?;
        if rose {
            self.outdate()?;
        }
        Ok(rose)
    }

    /// Becomes `union`, which must include this sketch.
    pub(crate) fn assign(&mut self, union: &Union) -> Result {
        if union.has_dense_part {
            self.make_dense(union)?;
        } else {
            let mut cursor = sparse::Cursor::default();
            for (index, &rank) in union.ranks.iter().enumerate().filter(|(_, rank)| **rank > 0) {
                self.raise(index, rank, &mut cursor)?;
            }
        }
        self.outdate()
    }

    #[inline]
    fn raise(&mut self, index: usize, rank: u8, cursor: &mut sparse::Cursor) -> Result<bool> {
        let bytes = self.0.text_mut(0)?;
        if bytes[ENCODING_AT] == DENSE {
            return Ok(dense::raise(&mut bytes[HEADER_LEN..], index, rank));
        }
        match sparse::raise(self.0, index, rank, cursor, self.1)? {
            Some(rose) => Ok(rose),
            None => self.outgrow_sparse(index, rank).map(|()| true),
        }
    }

    #[cold]
    fn outgrow_sparse(&mut self, index: usize, rank: u8) -> Result {
        let mut union = Union::new();
        union.include(Sketch(&self.0.text()?))?;
        union.ranks[index] = rank;
        self.make_dense(&union)
    }

    fn make_dense(&mut self, union: &Union) -> Result {
        let mut bytes = [0; HEADER_LEN + dense::LEN];
        bytes[..HEADER_LEN].copy_from_slice(&self.0.text()?[..HEADER_LEN]);
        bytes[ENCODING_AT] = DENSE;
        dense::pack(&union.ranks, &mut bytes[HEADER_LEN..]);
        self.0.overwrite(&bytes, self.0.0.deadline());
        Ok(())
    }

    fn outdate(&mut self) -> Result {
        self.0.text_mut(0)?[HEADER_LEN - 1] |= OUTDATED;
        Ok(())
    }
}

/// The registers of several sketches together, a byte each.
pub(crate) struct Union {
    ranks: [u8; REGISTERS],
    has_dense_part: bool,
}

impl Union {
    pub(crate) fn new() -> Self {
        Self { ranks: [0; REGISTERS], has_dense_part: false }
    }

    pub(crate) fn include(&mut self, sketch: Sketch) -> Result {
        if !sketch.is_dense() {
            return sparse::for_each_run(sketch.body(), |registers, rank| {
                if rank > 0 {
                    self.ranks[registers].iter_mut().for_each(|own| *own = rank.max(*own));
                }
            });
        }
        self.has_dense_part = true;
        for (own, ranks) in
            self.ranks.as_chunks_mut().0.iter_mut().zip(dense::groups(sketch.body()))
        {
            *own = dense::maxima(*own, ranks);
        }
        Ok(())
    }

    pub(crate) fn estimate(&self) -> i64 {
        let mut histogram = estimate::Histogram::default();
        self.ranks.as_chunks().0.iter().for_each(|&ranks| histogram.add_group(ranks));
        histogram.estimate()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn union_of(value: &Value) -> Result<Union> {
        let mut union = Union::new();
        union.include(Sketch::new(&value.text()?)?)?;
        Ok(union)
    }

    #[test]
    fn registers_match_an_array_in_both_encodings() {
        let mut random = fastrand::Rng::with_seed(1);
        // Few registers and few ranks make runs that split and join.
        for (spread, top_rank, ends_dense) in
            [(40, 3, false), (900, 32, false), (REGISTERS, 4, true), (300, 51, true)]
        {
            let (mut value, mut model) = (empty(), [0; REGISTERS]);
            for step in 0..3000 {
                let index = (REGISTERS - 20 + random.usize(..spread)) % REGISTERS;
                let rank = random.u8(1..=top_rank);
                let rose = SketchMut(&mut value, &mut Growth::up_to(3000)).raise(
                    index,
                    rank,
                    &mut Default::default(),
                );
                assert_eq!(rose, Ok(rank > model[index]));
                model[index] = rank.max(model[index]);
                if step % 111 == 2 {
                    let (union, mut copy) = (union_of(&value).unwrap(), empty());
                    SketchMut(&mut copy, &mut Growth::up_to(3000)).assign(&union).unwrap();
                    assert!(union.ranks == model && union_of(&copy).unwrap().ranks == model);
                    assert_eq!(count(&mut copy), Ok(union.estimate()));
                }
            }
            assert_eq!(union_of(&value).unwrap().has_dense_part, ends_dense);
        }
    }

    #[test]
    fn a_sparse_string_turns_dense_before_it_is_too_long_to_edit() {
        let (mut grown, mut growth) = (empty(), Growth::up_to(usize::MAX));
        let (mut sketch, mut cursor) = (SketchMut(&mut grown, &mut growth), Default::default());
        for index in 0..REGISTERS {
            assert_eq!(sketch.raise(index, 1 + index as u8 % 2, &mut cursor), Ok(true));
        }
        // A client can store one that takes a byte for each register.
        let long = [&empty().text().unwrap()[..HEADER_LEN], &[0; REGISTERS]].concat();
        let mut stored = Value::string(&long);
        assert_eq!(SketchMut(&mut stored, &mut growth).add(b"a"), Ok(true));
        assert_eq!(count(&mut stored), Ok(1));
        assert!([grown, stored].iter().all(|value| union_of(value).unwrap().has_dense_part));
    }

    #[test]
    fn damage_is_an_error_or_goes_unnoticed() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..2000 {
            let mut value = empty();
            for _ in 0..random.usize(..20) {
                SketchMut(&mut value, &mut Growth::up_to(3000))
                    .add(&random.u32(..).to_le_bytes())
                    .unwrap();
            }
            let mut bytes = value.text().unwrap().to_vec();
            let place = random.usize(HEADER_LEN..bytes.len());
            match random.u8(..20) {
                0 => bytes.resize(200_000, random.u8(..)),
                1..5 => bytes.truncate(place),
                _ => bytes[place] = random.u8(..),
            }
            let mut value = Value::string(&bytes);
            let estimate = union_of(&value).map(|union| union.estimate());
            assert_eq!(count(&mut value), estimate);
            for _ in 0..20 {
                let added = SketchMut(&mut value, &mut Growth::up_to(3000))
                    .add(&random.u32(..).to_le_bytes());
                assert!(added.is_ok() || added == Err(CORRUPT) && estimate.is_err());
            }
        }
    }
}
