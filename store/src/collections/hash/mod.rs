//! Hash

#[derive(Clone)]
pub(crate) struct LargeHash;

impl super::Large for LargeHash {
    fn len(&self) -> usize {
        0
    }

    fn memory(&self, _: usize) -> usize {
        0
    }
}
