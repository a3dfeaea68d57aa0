//! List

#[derive(Clone)]
pub(crate) struct LargeList;

impl super::Large for LargeList {
    fn len(&self) -> usize {
        0
    }

    fn memory(&self, _: usize) -> usize {
        0
    }
}
