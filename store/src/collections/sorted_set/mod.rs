//! SortedSet

#[derive(Clone)]
pub(crate) struct LargeSortedSet;

impl super::Large for LargeSortedSet {
    fn len(&self) -> usize {
        0
    }

    fn memory(&self, _: usize) -> usize {
        0
    }
}
