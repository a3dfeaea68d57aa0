//! Lists. A short one is a single chunk of packed elements; a long one is a queue of chunks.

mod chunk;
mod deque;
mod element;
mod large;
mod saving;
#[cfg(test)]
mod tests;

use std::ops::Range;

use chunk::{Chunk, ChunkMut, Sizing};
pub(crate) use element::Element;
pub(crate) use large::LargeList;

use super::Large;
use super::litter::Litter;
use super::tuning::ListLimits;
use crate::table::compact::View;
use crate::types::value::{Kind, Object, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Left,
    Right,
}

impl End {
    /// The index of the item that is `distance` from this end of `len` items.
    #[inline]
    pub(crate) fn index(self, distance: usize, len: usize) -> usize {
        if self == Self::Left { distance } else { len - 1 - distance }
    }

    #[inline(always)]
    fn next<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        if self == Self::Left { items.next() } else { items.next_back() }
    }
}

/// A list in either form.
#[derive(Clone, Copy)]
pub(crate) struct List<'a>(Form<Chunk<'a>, &'a LargeList>);

#[derive(Clone, Copy)]
enum Form<P, L> {
    Packed(P),
    Large(L),
}

impl<P: Iterator, L: Iterator<Item = P::Item>> Iterator for Form<P, L> {
    type Item = P::Item;

    #[inline(always)]
    fn next(&mut self) -> Option<P::Item> {
        match self {
            Self::Packed(items) => items.next(),
            Self::Large(items) => items.next(),
        }
    }
}

impl<'a> List<'a> {
    /// `value` must be a list.
    #[inline(always)]
    pub(crate) fn of(value: &'a Value) -> Self {
        Self(match value.0.view() {
            View::Boxed(Object::List(large)) => Form::Large(large),
            _ => Form::Packed(Chunk::of(&value.0)),
        })
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        match self.0 {
            Form::Packed(chunk) => chunk.len,
            Form::Large(large) => large.len(),
        }
    }

    #[inline(always)]
    pub(crate) fn peek(self, end: End) -> Option<Element<'a>> {
        match self.0 {
            Form::Packed(chunk) => end.next(&mut chunk.iter()),
            Form::Large(large) => large.peek(end),
        }
    }

    /// All the elements, starting at `end`.
    #[inline]
    pub(crate) fn iter(self, end: End) -> impl Iterator<Item = Element<'a>> {
        fn from<I: DoubleEndedIterator>(end: End, mut items: I) -> impl Iterator<Item = I::Item> {
            std::iter::from_fn(move || end.next(&mut items))
        }
        match self.0 {
            Form::Packed(chunk) => Form::Packed(from(end, chunk.iter())),
            Form::Large(large) => Form::Large(from(end, large.iter())),
        }
    }

    /// The element at `index`, which must exist, and those to its right.
    #[inline]
    pub(crate) fn iter_from(self, index: usize) -> impl Iterator<Item = Element<'a>> {
        match self.0 {
            Form::Packed(chunk) => Form::Packed(chunk.starting_at(index).iter()),
            Form::Large(large) => Form::Large(large.iter_from(index)),
        }
    }
}

/// Changes a value that is a list, and its form as needed.
pub(crate) struct ListMut<'a>(pub(crate) &'a mut Value, pub(crate) ListLimits);

impl ListMut<'_> {
    #[inline(always)]
    fn form(&mut self) -> Form<ChunkMut<'_>, &mut LargeList> {
        if self.0.0.boxed_mut().is_none() {
            return Form::Packed(ChunkMut(&mut self.0.0));
        }
        match self.0.0.boxed_mut() {
            Some(Object::List(large)) => Form::Large(large),
            _ => unreachable!("the value is a list"),
        }
    }

    /// Tries `packed` on a packed list. If that does not fit, or on a large list, runs `large`.
    #[inline(always)]
    fn grow(&mut self, packed: impl FnOnce(ChunkMut) -> bool, large: impl FnOnce(&mut LargeList)) {
        match self.form() {
            Form::Large(list) => large(list),
            Form::Packed(chunk) => {
                if !packed(chunk) {
                    let deadline = self.0.0.deadline();
                    let mut list =
                        LargeList::new(std::mem::replace(self.0, Value::empty(Kind::List)).0);
                    large(&mut list);
                    self.0.become_object(Object::List(list));
                    self.0.0.set_deadline(deadline);
                }
            }
        }
    }

    #[inline]
    fn pack_if_small(&mut self) {
        let limits = self.1;
        if let Form::Large(large) = self.form()
            && let Some(mut block) = large.take_small_chunk(limits)
        {
            block.set_deadline(self.0.0.deadline());
            self.0.0 = block;
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, end: End, element: Element) {
        let limits = self.1;
        self.grow(
            |mut chunk| chunk.push(end, element, Sizing::Tight, limits),
            |large| large.push(end, element, limits),
        );
    }

    /// Drops `count` elements, which it must have.
    #[inline]
    pub(crate) fn trim(&mut self, end: End, count: usize) {
        match self.form() {
            Form::Packed(_) if count == 0 => {}
            Form::Packed(mut chunk) => chunk.trim(end, count, Sizing::Tight),
            Form::Large(large) => {
                large.trim(end, count);
                self.pack_if_small();
            }
        }
    }

    /// [`ListMut::trim`] for what may be millions of elements, most of which become litter.
    pub(crate) fn trim_many(&mut self, end: End, mut count: usize, litter: &mut Litter) {
        if let Form::Large(large) = self.form() {
            count -= large.trim_sections(end, count, litter);
        }
        self.trim(end, count);
    }

    /// Inserts `element` before `index`, which may be the length.
    pub(crate) fn insert(&mut self, index: usize, element: Element) {
        if index == List::of(self.0).len() {
            self.push(End::Right, element);
        } else {
            self.replace(index..index, element);
        }
    }

    pub(crate) fn set(&mut self, index: usize, element: Element) {
        self.replace(index..index + 1, element);
        self.pack_if_small();
    }

    fn replace(&mut self, range: Range<usize>, element: Element) {
        let limits = self.1;
        // As in Valkey, even an overwrite needs room for one more element.
        let has_room = List::of(self.0).len() < limits.elements.into();
        self.grow(
            |mut chunk| has_room && chunk.replace(range.clone(), element, limits),
            |large| large.replace(range.clone(), element, limits),
        );
    }

    /// Removes up to `most` elements equal to `unwanted`, nearest `end` first. Returns how many.
    pub(crate) fn remove(&mut self, end: End, unwanted: Element, most: usize) -> usize {
        let limits = self.1;
        let removed = match self.form() {
            Form::Packed(chunk) if Chunk::of(chunk.0).len == 0 => 0,
            Form::Packed(mut chunk) => chunk.remove(end, unwanted, most),
            Form::Large(large) => large.remove(end, unwanted, most, limits),
        };
        self.pack_if_small();
        removed
    }
}
