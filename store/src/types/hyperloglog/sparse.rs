//! Registers as runs of equal ranks. Ranks and lengths are stored less 1.
//!
//! | Code                | Run                                |
//! |---------------------|------------------------------------|
//! | `00llllll`          | up to 64 zeros                     |
//! | `01llllll llllllll` | up to 16,384 zeros                 |
//! | `1rrrrrll`          | up to 4 times a rank of at most 32 |
//!
//! Many strings spell the same registers. Runs split and join where Valkey's do, so that the same
//! commands give the same string.

use std::ops::Range;

use super::{CORRUPT, Growth, HEADER_LEN, REGISTERS};
use crate::base::error::Result;
use crate::types::value::{MAX_COMPACT_STRING, Value};

const LONG_ZEROS: u8 = 0x40;
const RANKED: u8 = 0x80;
const MAX_SHORT_ZEROS: usize = 64;
const MAX_REPEATS: usize = 4;
const MAX_RANK: u8 = 32;
/// How many steps the search for runs to join takes, from the run before a change.
const JOIN_STEPS: usize = 5;

pub(super) const EMPTY: [u8; 2] = [LONG_ZEROS | 0x3F, 0xFF];

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    /// The run whose code starts at `at`, and where the next one starts.
    #[inline(always)]
    fn decode(body: &[u8], at: usize) -> Option<(Self, usize)> {
        let code = *body.get(at)?;
        let low_bits = usize::from(code & 0x3F);
        Some(match code {
            RANKED.. => (Self { rank: (code >> 2 & 0x1F) + 1, len: low_bits % 4 + 1 }, at + 1),
            LONG_ZEROS.. => {
                // Valkey takes a missing second byte as 0.
                let second = body.get(at + 1).map_or(0, |&byte| usize::from(byte));
                (Self { rank: 0, len: (low_bits << 8 | second) + 1 }, body.len().min(at + 2))
            }
            _ => (Self { rank: 0, len: low_bits + 1 }, at + 1),
        })
    }

    /// Writes the code at the start of `out`, and returns its length. An empty run has none.
    fn encode(self, out: &mut [u8]) -> usize {
        let Some(stored) = self.len.checked_sub(1) else { return 0 };
        let code: &[u8] = match self {
            Self { rank: 1.., .. } => &[RANKED | (self.rank - 1) << 2 | stored as u8],
            Self { len: ..=MAX_SHORT_ZEROS, .. } => &[stored as u8],
            _ => &[LONG_ZEROS | (stored >> 8) as u8, stored as u8],
        };
        out[..code.len()].copy_from_slice(code);
        code.len()
    }
}

/// Visits each run's registers and rank. Fails unless they are exactly all the registers.
#[inline]
pub(super) fn for_each_run(body: &[u8], mut visit: impl FnMut(Range<usize>, u8)) -> Result {
    let (mut at, mut first) = (0, 0);
    while let Some((run, next)) = Run::decode(body, at) {
        if first + run.len > REGISTERS {
            return Err(CORRUPT);
        }
        visit(first..first + run.len, run.rank);
        (at, first) = (next, first + run.len);
    }
    if first == REGISTERS { Ok(()) } else { Err(CORRUPT) }
}

/// `z:length` or `Z:length` for zeros in one or two bytes, and `v:rank,length` for other runs.
/// `None` if there are more runs than registers.
pub(super) fn spell_runs(body: &[u8]) -> Option<String> {
    let (mut words, mut at) = (Vec::new(), 0);
    while let Some((Run { rank, len }, next)) = Run::decode(body, at) {
        if words.len() == REGISTERS {
            return None;
        }
        words.push(match body[at] {
            RANKED.. => format!("v:{rank},{len}"),
            LONG_ZEROS.. => format!("Z:{len}"),
            _ => format!("z:{len}"),
        });
        at = next;
    }
    Some(words.join(" "))
}

/// The start of a run. It lets changes in ascending order share one pass over the string.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    at: usize,
    first: usize,
}

impl Cursor {
    /// Finds the run that holds register `index`, and returns it with the place of its code and its
    /// first register. The cursor stops at the run before, if there is one.
    fn seek(&mut self, body: &[u8], index: usize) -> Result<(Run, Range<usize>, usize)> {
        if Run::decode(body, self.at).is_some_and(|(run, _)| index < self.first + run.len) {
            *self = Self::default();
        }
        let mut here = *self;
        loop {
            let (run, next) = Run::decode(body, here.at).ok_or(CORRUPT)?;
            if index < here.first + run.len {
                return Ok((run, here.at..next, here.first));
            }
            (*self, here) = (here, Self { at: next, first: here.first + run.len });
        }
    }
}

/// Raises a register, and returns whether it was lower. `None` if that needs the dense form.
pub(super) fn raise(
    value: &mut Value,
    index: usize,
    rank: u8,
    cursor: &mut Cursor,
    growth: &mut Growth,
) -> Result<Option<bool>> {
    let text = value.text()?;
    // No valid string is longer.
    if text.len() > HEADER_LEN + 2 * REGISTERS {
        return Err(CORRUPT);
    }
    let (run, place, first) = cursor.seek(&text[HEADER_LEN..], index)?;
    if run.rank >= rank {
        return Ok(Some(false));
    }
    if rank > MAX_RANK {
        return Ok(None);
    }
    let before = index - first;
    let parts = [
        Run { len: before, ..run },
        Run { rank, len: 1 },
        Run { len: run.len - before - 1, ..run },
    ];
    let mut codes = [0; 5];
    let len = parts.iter().fold(0, |len, part| len + part.encode(&mut codes[len..]));
    let new_len = text.len() + len - place.len();
    // A longer string is boxed, and so beyond `splice`. The dense form is shorter anyway.
    if text.len().max(new_len) > MAX_COMPACT_STRING
        || new_len > text.len() && !growth.allows(text.len(), new_len)
    {
        return Ok(None);
    }
    value
        .0
        .splice(HEADER_LEN + place.start..HEADER_LEN + place.end, len)
        .copy_from_slice(&codes[..len]);
    join_runs(value, HEADER_LEN + cursor.at);
    Ok(Some(true))
}

fn join_runs(value: &mut Value, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let bytes = value.0.bytes_mut();
        let Some((run, next)) = Run::decode(bytes, at) else { return };
        match Run::decode(bytes, next) {
            Some((Run { rank: rank @ 1.., len }, end))
                if rank == run.rank && run.len + len <= MAX_REPEATS =>
            {
                Run { rank, len: run.len + len }.encode(value.0.splice(at..end, 1));
            }
            _ => at = next,
        }
    }
}
