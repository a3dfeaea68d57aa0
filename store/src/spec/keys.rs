//! Where a command's keys are among its arguments, in the terms of Redis's key specifications.

use std::iter::StepBy;
use std::ops::Range;

use pinion_protocol::Arg;

/// What a command does with a key: Redis's key-spec flags, separated by spaces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Access(pub &'static str);

impl Access {
    /// Reads only the key's existence, type, length or deadline.
    pub const INSPECT: Self = Self("RO");
    pub const READ: Self = Self("RO access");
    pub const READ_UPDATE: Self = Self("RW access update");
    pub const READ_DELETE: Self = Self("RW access delete");
    pub const UPDATE: Self = Self("RW update");
    pub const INSERT: Self = Self("RW insert");
    pub const DELETE: Self = Self("RW delete");
    pub const OVERWRITE: Self = Self("OW update");
    pub const CREATE: Self = Self("OW insert");
    /// A shard channel, which a cluster would route like a key.
    pub const NOT_KEY: Self = Self("not_key");
    pub const REMOVE: Self = Self("RM delete");

    pub fn flags(self) -> impl Iterator<Item = &'static str> {
        self.0.split(' ')
    }
}

#[derive(Clone, Copy)]
pub enum KeyPlaces {
    /// Every `step`th argument up to `last`, which counts from `first` or, if negative, from the end.
    Range { first: usize, last: isize, step: usize },
    /// As many as the argument at this index says, straight after it. None if that is no count
    /// or too large a one, and then the handler must fail before it touches any of them.
    Counted(usize),
    /// Like [`KeyPlaces::Counted`], with a value after each key.
    CountedPairs(usize),
    /// The first half of what follows the option `STREAMS`, which is at this index or later.
    Streams(usize),
    /// Only parsing the options finds them.
    Found(fn(&[Arg]) -> Range<usize>),
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub places: KeyPlaces,
    /// The most that any call does with these keys.
    pub access: Access,
    /// What one call does, if its options decide that.
    access_by_options: Option<fn(&[Arg]) -> Access>,
}

impl KeySpec {
    const fn new(places: KeyPlaces, access: Access) -> Self {
        Self { places, access, access_by_options: None }
    }

    pub const fn at(index: usize, access: Access) -> Self {
        Self::range(index, 0, 1, access)
    }

    pub const fn range(first: usize, last: isize, step: usize, access: Access) -> Self {
        Self::new(KeyPlaces::Range { first, last, step }, access)
    }

    pub const fn counted(count_at: usize, access: Access) -> Self {
        Self::new(KeyPlaces::Counted(count_at), access)
    }

    pub const fn counted_pairs(count_at: usize, access: Access) -> Self {
        Self::new(KeyPlaces::CountedPairs(count_at), access)
    }

    pub const fn streams(earliest: usize, access: Access) -> Self {
        Self::new(KeyPlaces::Streams(earliest), access)
    }

    pub const fn found(find: fn(&[Arg]) -> Range<usize>, access: Access) -> Self {
        Self::new(KeyPlaces::Found(find), access)
    }

    /// Lets a call's options decide the access, for permissions and `COMMAND GETKEYSANDFLAGS`.
    pub const fn varying(self, access: fn(&[Arg]) -> Access) -> Self {
        Self { access_by_options: Some(access), ..self }
    }

    /// What this call does with the keys. `args` must fit the command's arity.
    pub fn access_of(&self, args: &[Arg]) -> Access {
        self.access_by_options.map_or(self.access, |access| access(args))
    }

    /// The flags as `COMMAND INFO` declares them.
    pub fn declared_flags(&self) -> impl Iterator<Item = &'static str> {
        self.access.flags().chain(self.access_by_options.map(|_| "variable_flags"))
    }

    /// Whether these arguments are keys in this call.
    pub fn applies_to(&self, args: &[Arg]) -> bool {
        self.access_of(args) != Access::NOT_KEY
    }

    /// Whether the call announces these keys, by a count or a keyword, and fails to give them.
    pub fn is_malformed(&self, args: &[Arg]) -> bool {
        matches!(
            self.places,
            KeyPlaces::Counted(_) | KeyPlaces::CountedPairs(_) | KeyPlaces::Streams(_)
        ) && self.positions(args).len() == 0
    }

    /// The key's index, if there is always exactly one.
    pub fn only_index(&self) -> Option<usize> {
        match self.places {
            KeyPlaces::Range { first, last: 0, .. } => Some(first),
            _ => None,
        }
    }

    /// The indexes of the keys, all within `args`.
    #[inline]
    pub fn positions(&self, args: &[Arg]) -> StepBy<Range<usize>> {
        let (range, step) = match self.places {
            KeyPlaces::Range { first, last, step } => {
                let end = if last < 0 { args.len() } else { first }.saturating_add_signed(last + 1);
                (first..end, step)
            }
            KeyPlaces::Counted(at) => (counted_keys(args, at, 1), 1),
            KeyPlaces::CountedPairs(at) => (counted_keys(args, at, 2), 2),
            KeyPlaces::Streams(_) => (stream_keys(args), 1),
            KeyPlaces::Found(find) => (find(args), 1),
        };
        (range.start..range.end.min(args.len())).step_by(step)
    }
}

#[inline]
fn counted_keys(args: &[Arg], count_at: usize, step: usize) -> Range<usize> {
    let count = args.get(count_at).and_then(|count| usize::try_from(count.to_i64()?).ok());
    let count = count.filter(|&count| count <= (args.len() - count_at - 1).div_ceil(step));
    count_at + 1..count_at + 1 + count.unwrap_or(0) * step
}

/// Steps over the options of `XREAD` and `XREADGROUP`, since a group too may be called `STREAMS`.
fn stream_keys(args: &[Arg]) -> Range<usize> {
    let mut at = 1;
    while let Some(option) = args.get(at) {
        at += match option {
            _ if option.is("streams") => {
                return at + 1..at + 1 + (args.len() - at - 1) / 2;
            }
            _ if option.is("group") => 3,
            _ if option.is("noack") => 1,
            _ => 2,
        };
    }
    0..0
}
