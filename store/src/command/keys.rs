//! Where a command's keys are among its arguments, in the terms of Redis's key specifications.

use std::iter::StepBy;
use std::ops::Range;

use pinion_protocol::Arg;

/// What a command does with a key: Redis's key-spec flags, separated by spaces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Access(pub &'static str);

impl Access {
    /// Reads only its existence, type, length or deadline.
    pub const INSPECT: Self = Self("RO");
    pub const READ: Self = Self("RO access");
    pub const READ_UPDATE: Self = Self("RW access update");
    pub const READ_DELETE: Self = Self("RW access delete");
    pub const UPDATE: Self = Self("RW update");
    pub const INSERT: Self = Self("RW insert");
    pub const OVERWRITE: Self = Self("OW update");
    pub const CREATE: Self = Self("OW insert");
    pub const REMOVE: Self = Self("RM delete");
}

#[derive(Clone, Copy)]
pub enum KeysFrom {
    Index(usize),
}

#[derive(Clone, Copy)]
pub enum KeysAfter {
    /// Every `step`th argument up to `last`, which counts from the first key or, if negative, from the end.
    Range { last: isize, step: usize },
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub from: KeysFrom,
    pub after: KeysAfter,
    pub access: Access,
}

impl KeySpec {
    pub const fn at(index: usize, access: Access) -> Self {
        Self::range(index, 0, 1, access)
    }

    pub const fn range(first: usize, last: isize, step: usize, access: Access) -> Self {
        Self { from: KeysFrom::Index(first), after: KeysAfter::Range { last, step }, access }
    }

    /// The key's index, if there is always exactly one.
    pub fn only_index(&self) -> Option<usize> {
        match (self.from, self.after) {
            (KeysFrom::Index(index), KeysAfter::Range { last: 0, .. }) => Some(index),
            _ => None,
        }
    }

    /// The indexes of the keys, all within `args`.
    #[inline]
    pub fn positions(&self, args: &[Arg]) -> StepBy<Range<usize>> {
        let KeysFrom::Index(first) = self.from;
        let KeysAfter::Range { last, step } = self.after;
        let end = if last < 0 { args.len() } else { first }.saturating_add_signed(last + 1);
        (first..end.min(args.len())).step_by(step)
    }
}
