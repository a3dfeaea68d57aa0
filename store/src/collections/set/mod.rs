//! Set

#[derive(Clone)]
pub(crate) struct LargeSet;

impl super::Large for LargeSet {
    fn len(&self) -> usize {
        0
    }

    fn memory(&self, _: usize) -> usize {
        0
    }
}
