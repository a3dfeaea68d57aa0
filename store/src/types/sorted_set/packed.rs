//! The packed form: members in rank order, stored by column.
//!
//! | Part    | Bytes                                                                  |
//! |---------|------------------------------------------------------------------------|
//! | header  | the number of members in 14 bits, above the logarithm of a score's width |
//! | tags    | a byte of each member's hash, so that a lookup is one vector search    |
//! | lengths | a byte each                                                            |
//! | scores  | all `i16`, all `i32` or all `f64`: the narrowest that has held them all |
//! | members | one after the other                                                    |

use std::ops::Range;

use super::{leading_ranks, precedes};
use crate::base::hash::Key;
use crate::table::compact::{Cell, View};
use crate::types::tuning::{MAX_PACKED_ELEMENTS, SortedSetLimits};
use crate::types::value::Object;

const HEADER: usize = 2;
const WIDTH_BITS: u32 = 2;
/// The lengths are added up in 16 bits.
const MAX_MEMBERS_LEN: usize = u16::MAX as usize;

const _: () = assert!(MAX_PACKED_ELEMENTS << WIDTH_BITS <= u16::MAX as usize);

#[inline(always)]
fn write_header(bytes: &mut [u8], count: usize, width: usize) {
    let header = (count as u16) << WIDTH_BITS | width.trailing_zeros() as u16;
    bytes[..HEADER].copy_from_slice(&header.to_le_bytes());
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Packed<'a> {
    tags: &'a [u8],
    lengths: &'a [u8],
    scores: &'a [u8],
    members: &'a [u8],
    width: usize,
}

impl<'a> Packed<'a> {
    #[inline(always)]
    pub(super) fn of(cell: &'a Cell<Object>) -> Self {
        let View::Bytes(_, &[low, high, ref rest @ ..]) = cell.view() else {
            return Self::default();
        };
        let header = usize::from(u16::from_le_bytes([low, high]));
        let (count, width) = (header >> WIDTH_BITS, 1 << (header % (1 << WIDTH_BITS)));
        let (tags, rest) = rest.split_at(count);
        let (lengths, rest) = rest.split_at(count);
        let (scores, members) = rest.split_at(count * width);
        Self { tags, lengths, scores, members, width }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.tags.len()
    }

    #[inline(always)]
    pub(super) fn has_room_for(&self, member: &[u8], limits: SortedSetLimits) -> bool {
        self.len() < limits.members.into()
            && member.len() <= limits.member_len.into()
            && self.members.len() + member.len() <= MAX_MEMBERS_LEN
    }

    #[inline(always)]
    fn members_len(&self, ranks: Range<usize>) -> usize {
        self.lengths[ranks].iter().map(|&len| u16::from(len)).sum::<u16>().into()
    }

    #[inline(always)]
    fn member_at(&self, rank: usize) -> &'a [u8] {
        &self.members[self.members_len(0..rank)..][..self.lengths[rank].into()]
    }

    #[inline(always)]
    pub(super) fn score_at(&self, rank: usize) -> f64 {
        decode(&self.scores[rank * self.width..][..self.width])
    }

    #[inline]
    pub(super) fn rank(&self, member: Key) -> Option<usize> {
        memchr::memchr_iter(member.hash.tag(), self.tags)
            .find(|&rank| self.member_at(rank) == member.bytes)
    }

    pub(super) fn count_scores(&self, before: impl Fn(f64) -> bool) -> usize {
        leading_ranks(self.len(), |rank| before(self.score_at(rank)))
    }

    pub(super) fn count_members(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        leading_ranks(self.len(), |rank| before(self.member_at(rank)))
    }

    /// The rank that a new member would get. Members are read only where scores tie.
    #[inline]
    fn place(&self, member: &[u8], score: f64) -> usize {
        leading_ranks(self.len(), |rank| match self.score_at(rank) {
            other if other == score => precedes((self.member_at(rank), other), (member, score)),
            other => other < score,
        })
    }

    /// The part with these ranks, which iterates over them.
    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> Self {
        let start = self.members_len(0..ranks.start);
        Self {
            tags: &self.tags[ranks.clone()],
            lengths: &self.lengths[ranks.clone()],
            scores: &self.scores[ranks.start * self.width..ranks.end * self.width],
            members: &self.members[start..][..self.members_len(ranks)],
            width: self.width,
        }
    }

    /// Where `rank` lies in the tags, lengths, scores and members.
    #[inline(always)]
    fn offsets(&self, rank: usize) -> [usize; 4] {
        let (count, width) = (self.len(), self.width);
        let members = count * (2 + width) + self.members_len(0..rank);
        [rank, count + rank, 2 * count + rank * width, members].map(|offset| HEADER + offset)
    }
}

impl<'a> Iterator for Packed<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.tags.split_off_first()?;
        let len = usize::from(*self.lengths.split_off_first()?);
        Some((self.members.split_off(..len)?, decode(self.scores.split_off(..self.width)?)))
    }
}

impl DoubleEndedIterator for Packed<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.tags.split_off_last()?;
        let len = usize::from(*self.lengths.split_off_last()?);
        let member = self.members.split_off(self.members.len() - len..)?;
        Some((member, decode(self.scores.split_off(self.scores.len() - self.width..)?)))
    }
}

#[inline(always)]
fn width_of(score: f64) -> usize {
    match score {
        _ if f64::from(score as i16) == score => 2,
        _ if f64::from(score as i32) == score => 4,
        _ => 8,
    }
}

#[inline(always)]
fn decode(bytes: &[u8]) -> f64 {
    match *bytes {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => f64::from_le_bytes(bytes.try_into().expect("a score has 2, 4 or 8 bytes")),
    }
}

#[inline(always)]
fn encode(score: f64, bytes: &mut [u8]) {
    match bytes.len() {
        2 => bytes.copy_from_slice(&(score as i16).to_le_bytes()),
        4 => bytes.copy_from_slice(&(score as i32).to_le_bytes()),
        // Adding zero turns -0 into 0, as the integer widths and Valkey's small sets do.
        _ => bytes.copy_from_slice(&(score + 0.0).to_le_bytes()),
    }
}

/// Adds a member that is not there, and is within the limits.
pub(super) fn insert(cell: &mut Cell<Object>, member: Key, score: f64) {
    widen(cell, score);
    let packed = Packed::of(cell);
    let (count, width, len) = (packed.len(), packed.width, member.bytes.len());
    let [tag, length, number, name] = packed.offsets(packed.place(member.bytes, score));
    cell.splice(name..name, 2 + width + len)[2 + width..].copy_from_slice(member.bytes);
    let bytes = cell.bytes_mut();
    bytes.copy_within(number..name, number + 2 + width);
    bytes.copy_within(length..number, length + 2);
    bytes.copy_within(tag..length, tag + 1);
    encode(score, &mut bytes[number + 2..][..width]);
    (bytes[tag], bytes[length + 1]) = (member.hash.tag(), len as u8);
    write_header(bytes, count + 1, width);
}

/// Gives `member`, which has this rank, another score.
pub(super) fn rescore(cell: &mut Cell<Object>, rank: usize, member: Key, score: f64) {
    widen(cell, score);
    let packed = Packed::of(cell);
    let (width, place) = (packed.width, packed.place(member.bytes, score));
    let rises = place > rank;
    let moved = if rises { rank..place } else { place..rank + 1 };
    let (starts, ends) = (packed.offsets(moved.start), packed.offsets(moved.end));
    let mut number = [0; 8];
    encode(score, &mut number[..width]);
    let fields =
        [&[member.hash.tag()], &[member.bytes.len() as u8], &number[..width], member.bytes];
    for (column, field) in fields.into_iter().enumerate() {
        let span = &mut cell.bytes_mut()[starts[column]..ends[column]];
        let others = span.len() - field.len();
        if rises {
            span.copy_within(field.len().., 0);
            span[others..].copy_from_slice(field);
        } else {
            span.copy_within(..others, field.len());
            span[..field.len()].copy_from_slice(field);
        }
    }
}

pub(super) fn remove_ranks(cell: &mut Cell<Object>, ranks: Range<usize>) {
    let packed = Packed::of(cell);
    let (left, starts, ends) =
        (packed.len() - ranks.len(), packed.offsets(ranks.start), packed.offsets(ranks.end));
    let width = packed.width;
    let bytes = cell.bytes_mut();
    if left == 0 {
        let all = 0..bytes.len();
        cell.splice(all, 0);
        return;
    }
    write_header(bytes, left, width);
    let mut filled = starts[0];
    for column in 0..3 {
        bytes.copy_within(ends[column]..starts[column + 1], filled);
        filled += starts[column + 1] - ends[column];
    }
    cell.splice(filled..ends[3], 0);
}

/// Makes the score column wide enough for `score`. An empty set gets its header.
#[inline]
fn widen(cell: &mut Cell<Object>, score: f64) {
    let packed = Packed::of(cell);
    let (count, old, width) = (packed.len(), packed.width, width_of(score));
    if width <= old {
        return;
    }
    let column = HEADER + 2 * count;
    match count {
        0 => cell.splice(0..0, HEADER),
        _ => cell.splice(column + count * old..column + count * old, count * (width - old)),
    };
    let bytes = cell.bytes_mut();
    write_header(bytes, count, width);
    for rank in (0..count).rev() {
        let score = decode(&bytes[column + rank * old..][..old]);
        encode(score, &mut bytes[column + rank * width..][..width]);
    }
}
