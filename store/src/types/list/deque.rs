//! A double-ended queue in bounded sections, so that growing it never moves all that it holds.

use std::collections::VecDeque;

use super::End;

pub(super) const SECTION: usize = if cfg!(test) { 4 } else { 1024 };

#[derive(Clone)]
pub(super) struct Deque<T> {
    /// The items in order. No section is empty.
    sections: VecDeque<VecDeque<T>>,
    len: usize,
}

impl<T> Deque<T> {
    pub(super) fn new() -> Self {
        Self { sections: VecDeque::with_capacity(1), len: 0 }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.sections.iter().flatten()
    }

    /// The items from `index` on.
    pub(super) fn iter_from(&self, index: usize) -> impl Iterator<Item = &T> {
        let (section, at) = self.locate(index);
        self.sections[section].range(at..).chain(self.sections.range(section + 1..).flatten())
    }

    #[inline]
    pub(super) fn end(&self, end: End) -> Option<&T> {
        match end {
            End::Left => self.sections.front()?.front(),
            End::Right => self.sections.back()?.back(),
        }
    }

    #[inline]
    pub(super) fn end_mut(&mut self, end: End) -> Option<&mut T> {
        match end {
            End::Left => self.sections.front_mut()?.front_mut(),
            End::Right => self.sections.back_mut()?.back_mut(),
        }
    }

    pub(super) fn get_mut(&mut self, index: usize) -> &mut T {
        let (section, at) = self.locate(index);
        &mut self.sections[section][at]
    }

    fn locate(&self, index: usize) -> (usize, usize) {
        locate(self.sections.iter().map(VecDeque::len), self.sections.len(), self.len, index)
    }

    pub(super) fn insert(&mut self, index: usize, item: T) {
        if self.sections.is_empty() {
            self.sections.push_back(VecDeque::new());
        }
        let (mut section, mut at) = match self.sections.back() {
            Some(last) if index == self.len => (self.sections.len() - 1, last.len()),
            _ => self.locate(index),
        };
        if self.sections[section].len() == SECTION {
            let second_half = self.sections[section].split_off(SECTION / 2);
            self.sections[section].shrink_to_fit();
            self.sections.insert(section + 1, second_half);
            if at > SECTION / 2 {
                (section, at) = (section + 1, at - SECTION / 2);
            }
        }
        self.sections[section].insert(at, item);
        self.len += 1;
    }

    pub(super) fn remove(&mut self, index: usize) -> T {
        let (section, at) = self.locate(index);
        let items = &mut self.sections[section];
        let item = items.remove(at).expect("the index was located");
        if items.is_empty() {
            self.sections.remove(section);
        } else if items.len() < items.capacity() / 4 {
            items.shrink_to(items.len() * 2);
        }
        self.len -= 1;
        item
    }

    /// Takes the section at `end`, if it `goes`.
    pub(super) fn take_section_if(
        &mut self,
        end: End,
        goes: impl FnOnce(&mut VecDeque<T>) -> bool,
    ) -> Option<VecDeque<T>> {
        let section = match end {
            End::Left => self.sections.pop_front_if(goes),
            End::Right => self.sections.pop_back_if(goes),
        }?;
        self.len -= section.len();
        Some(section)
    }

    /// The bytes that it has allocated, apart from any that its items have.
    pub(super) fn memory(&self) -> usize {
        let items: usize = self.sections.iter().map(VecDeque::capacity).sum();
        self.sections.capacity() * size_of::<VecDeque<T>>() + items * size_of::<T>()
    }
}

/// Which of `count` runs, whose lengths add up to `total`, holds item `index`, and where in it.
/// Walks from the nearer end.
#[inline]
pub(super) fn locate(
    mut lengths: impl DoubleEndedIterator<Item = usize>,
    count: usize,
    total: usize,
    index: usize,
) -> (usize, usize) {
    let mut next = |end| {
        let len = if end == End::Left { lengths.next() } else { lengths.next_back() };
        len.expect("the index is within the total")
    };
    if index < total / 2 {
        let (mut run, mut at) = (0, index);
        while let Some(rest) = at.checked_sub(next(End::Left)) {
            (run, at) = (run + 1, rest);
        }
        (run, at)
    } else {
        let (mut run, mut start) = (count, total);
        while start > index {
            (run, start) = (run - 1, start - next(End::Right));
        }
        (run, index - start)
    }
}
